"""How a command ends, and what it says on standard error: one plain line for each event."""

import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from kexp_dask._messages import EXPECTED, worded
from kexp_dask.io.storage.locations import redact

# SIGBREAK is Ctrl-Break on Windows, and what a process there can send to end another gently.
_ENDING_SIGNALS = ("SIGINT", "SIGTERM", "SIGBREAK")


def say(message: str) -> None:
    print(printable(redact(message)), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """`text` on one line, without the control codes by which a file could steer the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+ *", " ", text).strip()


@contextmanager
def supervised(inputs: Sequence[str] = ()) -> Iterator[None]:
    """Exit with 1 and one message on an error, and with 128 + its number on a signal."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Windows redirects in a code page, which lacks τ and may lack a feature's name.
        sys.stdout.reconfigure(errors="replace")
    with _signals_as_interrupts() as received, _plain_warnings():
        try:
            yield
        except BrokenPipeError:
            raise  # Typer exits quietly when the reader has gone.
        except (Exception, KeyboardInterrupt) as error:
            # Libraries may have turned the interrupt into an error of their own.
            if received or isinstance(error, KeyboardInterrupt):
                say(" ".join(["Interrupted.", *getattr(error, "__notes__", [])]))
                raise SystemExit(128 + (received or [signal.SIGINT])[0]) from None
            if os.environ.get("KEXP_TRACEBACK"):
                raise
            name = redact(inputs[0]) if len(inputs) == 1 else "the input"
            say(f"Error: {_explanation(error, name)}")
            raise SystemExit(1) from None


def _explanation(error: Exception, input_name: str) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Try --no-cache, or fewer threads through DASK_NUM_WORKERS."
    if isinstance(error, EXPECTED):
        return worded(error, input_name)
    return f"{type(error).__name__}: {error} (set KEXP_TRACEBACK=1 to see where)"


@contextmanager
def _signals_as_interrupts() -> Iterator[list[int]]:
    """Unwind on SIGTERM as on Ctrl-C, so that tasks are cancelled and partial files removed."""
    received: list[int] = []

    def interrupt(number: int, frame: Any) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)  # A second one ends the process at once.
        raise KeyboardInterrupt

    def interrupt_again(failure: Any) -> None:
        # Python drops an exception in a finaliser or a C callback, as while numba compiles.
        if not (received and failure.exc_type is KeyboardInterrupt):
            report_unraisable(failure)
            return
        signal.signal(received[0], interrupt)
        threading.Timer(0.05, _signal_main_thread, received[:1]).start()

    numbers = [getattr(signal, name) for name in _ENDING_SIGNALS if hasattr(signal, name)]
    earlier = {each: signal.signal(each, interrupt) for each in numbers}
    report_unraisable, sys.unraisablehook = sys.unraisablehook, interrupt_again
    try:
        yield received
    finally:
        sys.unraisablehook = report_unraisable
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _signal_main_thread(number: int) -> None:
    if os.name == "nt":  # where os.kill ends the process at once, whatever the signal
        signal.raise_signal(number)
    else:
        os.kill(os.getpid(), number)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    shown = set()

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"Warning: {worded(message, 'the input')}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        # These are addressed to programmers.
        for category in (DeprecationWarning, FutureWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        warnings.showwarning = show
        yield
