"""Long work in the background, which says how far it is and can be cancelled."""

import logging
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from kexp_dask._workers import KEY_PREFIX, end_waits
from kexp_dask.io.write.streaming import active_client
from kexp_dask.workflow.progress import counting_tasks, telling_stages

RUNNING, DONE, FAILED, CANCELLED = "running", "done", "failed", "cancelled"
_CLAIM_SECONDS, _LONGEST_PAUSE_SECONDS = 0.15, 1


class _Cancelled(BaseException):
    """Like an interrupt, it passes by whatever would try to save a failed job's work."""


class RightOfWay:
    """While someone waits for an answer, jobs on this computer start no new task."""

    def __init__(self) -> None:
        self._until = 0.0

    def claim(self) -> None:
        """For a moment, within which the next question often comes."""
        self._until = time.monotonic() + _CLAIM_SECONDS

    def give(self) -> None:
        latest = time.monotonic() + _LONGEST_PAUSE_SECONDS
        while (left := min(self._until, latest) - time.monotonic()) > 0:
            time.sleep(left)


class Job:
    """Its `status` is running, done, failed or cancelled."""

    def __init__(
        self,
        work: Callable[["Job"], Any],
        on_change: Callable[[], None],
        on_warning: Callable[[Warning], None],
        right_of_way: RightOfWay,
    ) -> None:
        self.status, self.stage = RUNNING, "starting"
        self.share: float | None = None  # of the stage's tasks that are done
        self.result: Any = None
        self.error: BaseException | None = None
        self.is_cancelling, self._on_change, self._right_of_way = False, on_change, right_of_way
        self._thread = threading.Thread(target=self._run, args=(work, on_warning), daemon=True)
        self._thread.start()

    def begin(self, stage: str) -> None:
        self.stage, self.share = stage, None
        self._on_change()

    def cancel(self) -> None:
        """It ends soon, and leaves no partial file."""
        self.is_cancelling = True
        self._on_change()

    def join(self, seconds: float | None = None) -> None:
        self._thread.join(seconds)

    def wait(self) -> Any:
        """For its result, which is None if it was cancelled. Its error is raised here."""
        self.join()
        if self.error:
            raise self.error
        return self.result

    @contextmanager
    def naming_stages(self) -> Iterator[None]:
        """After those that the library logs."""
        handler = logging.Handler()
        handler.addFilter(lambda record: record.thread == self._thread.ident)
        handler.emit = lambda record: self.begin(record.getMessage())  # type: ignore[method-assign]
        with telling_stages(handler):
            yield

    def _run(self, work: Callable[["Job"], Any], on_warning: Callable[[Warning], None]) -> None:
        try:
            with hearing_warnings(on_warning), self._following_tasks():
                self.result = work(self)
            self.status = DONE
        except BaseException as error:
            self.error = None if self.is_cancelling else error
            self.status = CANCELLED if self.is_cancelling else FAILED
        self._on_change()

    def _following_tasks(self) -> Any:
        client = active_client()
        earlier = set(client.futures) if client else set()

        def show(done: int, total: int) -> None:
            if self.is_cancelling and not client:
                raise _Cancelled
            if self.is_cancelling:
                end_waits(client, set(client.futures) - earlier, KEY_PREFIX)
            self.share = done / total if done < total else None
            self._on_change()
            self._right_of_way.give()

        return counting_tasks(client, show)


@contextmanager
def hearing_warnings(hear: Callable[[Warning], None] | None) -> Iterator[None]:
    """They are still shown, unless `hear` is None. It is safe among threads, as no filter is.

    Those of the main thread are its user's own, unless it is this one.
    """
    show, own = warnings.showwarning, threading.current_thread()
    is_listening = True

    def show_and_tell(message: Any, *details: Any, **more: Any) -> None:
        thread = threading.current_thread()
        is_ours = thread is own or thread is not threading.main_thread()
        if is_listening and is_ours and isinstance(message, UserWarning):
            if hear is None and thread is own:
                return
            if hear:
                hear(message)
        show(message, *details, **more)

    warnings.showwarning = show_and_tell
    try:
        yield
    finally:
        is_listening = False
        if warnings.showwarning is show_and_tell:  # or else another thread has built on it
            warnings.showwarning = show
