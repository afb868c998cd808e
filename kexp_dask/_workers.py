"""Whether a cluster runs this release: now, and on the workers that join later.

Questions to a worker use the standard library alone, as it may lack kexp_dask or have another.
"""

import pkgutil
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from kexp_dask._version import __version__

KEY_PREFIX = "kexp-"  # of the tasks that this package makes
_VERSION_QUERY = (pkgutil.resolve_name, "kexp_dask:__version__")
_TOPIC = "kexp-dask-release"
_POLL_SECONDS = 0.5
_MOST_NAMED = 3
_WATCHED: ContextVar[Any] = ContextVar("watched_client", default=None)


def wait_for_a_worker(client: Any, seconds: float) -> None:
    """Raise TimeoutError if none comes. An adaptive cluster starts one only for a task."""
    bait = client.submit(int, pure=False)
    try:
        client.wait_for_workers(1, timeout=seconds)
    finally:
        bait.release()


def check_this_worker(release: str) -> None:
    """In a task, raise ImportError unless the process that made it had the same `release`."""
    if release != __version__:
        raise ImportError(_advice(release, [f"a worker has version {__version__}"]))


@contextmanager
def checking_workers(client: Any, key_prefix: str = "") -> Iterator[None]:
    """Raise ImportError if a part of the cluster lacks this release, or joins without it meanwhile.

    A worker that cannot unpickle a task dies without a word to the client, and an autoscaler
    replaces it for ever. So the work whose keys start with `key_prefix` is then cancelled.
    Within an outer call, this costs nothing.
    """
    if client is None or client is _WATCHED.get():
        yield
        return
    client.register_plugin(_announcer())
    # The log also tells of workers that have long gone.
    since = max((time for time, _ in client.get_events(_TOPIC)), default=0)
    _refuse_others(_releases_now(client))
    earlier, has_ended = set(client.futures), threading.Event()
    joined: dict[str, Any] = {}

    def note_arrivals() -> None:
        for time, event in client.get_events(_TOPIC):
            if time > since:
                joined[f"the worker at {event['worker']}"] = event["release"]

    def watch() -> None:
        while not has_ended.wait(_POLL_SECONDS):
            # A lost scheduler is reported by the computation itself.
            with suppress(Exception):
                note_arrivals()
                if set(joined.values()) - {__version__}:
                    end_waits(client, set(client.futures) - earlier, key_prefix)

    watcher = threading.Thread(target=watch, name="kexp-workers", daemon=True)
    watcher.start()
    token = _WATCHED.set(client)
    try:
        yield
    except Exception:
        if client.status == "running":
            with suppress(Exception):
                note_arrivals()
        _refuse_others(dict(joined))
        raise
    finally:
        has_ended.set()
        _WATCHED.reset(token)


def _announcer() -> Any:
    from distributed import WorkerPlugin

    # A local class is pickled by value. It stays on the scheduler, as other clients may rely on it.
    class Announcer(WorkerPlugin):
        name, idempotent = _TOPIC, True

        async def setup(self, worker: Any) -> None:
            ask, question = _VERSION_QUERY
            try:
                release = str(ask(question))
            except Exception:
                release = None
            # Awaited: worker.log_event only queues it, and the first task may end the worker.
            event = {"worker": worker.address, "release": release}
            await worker.scheduler.log_event(topic=self.name, msg=event)

    return Announcer()


def _releases_now(client: Any) -> dict[str, Any]:
    answers = client.run(*_VERSION_QUERY, on_error="return")
    # A worker that was lost just now is no concern.
    found = {f"the worker at {at}": r for at, r in answers.items() if not isinstance(r, OSError)}
    try:
        # The scheduler unpickles each graph, and so needs the package too.
        found["the scheduler"] = client.run_on_scheduler(*_VERSION_QUERY)
    except (ImportError, AttributeError):
        found["the scheduler"] = None
    return found


def end_waits(client: Any, keys: set[Any], key_prefix: str) -> None:
    """End the waits for these keys. Whoever waited then releases them.

    Client.cancel will not do: on a key with work still to follow, the scheduler drops the client.
    """
    for key in keys:
        is_ours = str(key[0] if type(key) is tuple else key).startswith(key_prefix)
        if is_ours and (state := client.futures.get(key)):
            client.loop.add_callback(state.cancel)


def _refuse_others(releases: Mapping[str, Any]) -> None:
    problems = [
        f"{who} has version {release}" if isinstance(release, str) else f"{who} cannot import it"
        for who, release in releases.items()
        if release != __version__
    ]
    if problems:
        raise ImportError(_advice(__version__, problems))


def _advice(release: str, problems: list[str]) -> str:
    more = f", and {len(problems) - _MOST_NAMED} more" if len(problems) > _MOST_NAMED else ""
    return (
        f"The whole cluster needs kexp_dask {release}, but {', '.join(problems[:_MOST_NAMED])}"
        f"{more}. Install that version there, or run everything from one image."
    )
