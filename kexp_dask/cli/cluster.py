"""Where a command computes: on threads, on a local cluster, or on a scheduler's workers."""

import importlib.util
import logging
import socket
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
import dask.system
import dask.threaded

from kexp_dask._messages import LOG
from kexp_dask._workers import checking_workers, wait_for_a_worker
from kexp_dask.cli.options import Running
from kexp_dask.cli.progress import showing_progress
from kexp_dask.cli.startup import end_imports
from kexp_dask.cli.supervision import say

# By default Dask has its workers hand freed memory back at once, so every chunk is paged in anew.
KEEP_FREED_MEMORY = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
_LOOPBACK = "127.0.0.1"
# A terminal signals every process, but local workers are to wait until the command closes them.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"


@contextmanager
def computing(options: Running, checkpoint: str | None, has_bar: bool) -> Iterator[None]:
    """Make the chosen scheduler Dask's default, and show progress."""
    end_imports()
    if options.scheduler and options.workers:
        raise ValueError("Give --scheduler to join a cluster or --workers to start one, not both.")
    address = options.scheduler or dask.config.get("scheduler-address", None)
    with ExitStack() as stack:
        stack.enter_context(_telling_how_to_resume(checkpoint))
        progress = stack.enter_context(showing_progress(options.verbose, has_bar))
        if options.workers or address:
            stack.enter_context(_explaining_cluster_failures())
            if options.workers:
                address = stack.enter_context(_local_cluster(options.workers))
            client = stack.enter_context(_connected(address, options.wait))
        else:
            client = None
            # Named by its function: looking for a default would import distributed.
            stack.enter_context(dask.config.set(scheduler=dask.threaded.get))
        stack.enter_context(progress.counting_tasks(client))
        yield


@contextmanager
def _telling_how_to_resume(checkpoint: str | None) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if checkpoint:
            interrupt.add_note(f"Run the same command again to resume from {checkpoint}.")
        raise


@contextmanager
def _explaining_cluster_failures() -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError
    from distributed.utils import silence_logging_cmgr

    # Dask would log, with a traceback, each failure that the command goes on to report.
    # asyncio would log the waits that an interrupt abandons, as late as the process's exit.
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)
    with silence_logging_cmgr(logging.CRITICAL):
        try:
            yield
        except KilledWorker as error:
            raise OSError(
                "Workers died again and again on one task, most likely for lack of memory. "
                "Give them more memory or fewer threads, or pass --no-cache."
            ) from error
        except (CancelledError, CommClosedError) as error:
            raise ConnectionError(
                "The scheduler went away or cancelled the work: see its log. "
                "A fit with --checkpoint resumes when it is run again."
            ) from error


@contextmanager
def _local_cluster(n_workers: int) -> Iterator[str]:
    from distributed import LocalCluster, Security

    LOG.info(f"starting {n_workers} workers")
    with (
        dask.config.set(KEEP_FREED_MEMORY),
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=max(1, dask.system.CPU_COUNT // n_workers),
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            security=Security(),
            preload=[_IGNORE_CTRL_C],
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        lacking = "" if importlib.util.find_spec("bokeh") else " (needs the 'dashboard' extra)"
        say(f"Dashboard: {cluster.dashboard_link}{lacking}")
        yield cluster.scheduler_address


@contextmanager
def _connected(address: str, wait: float) -> Iterator[Any]:
    """A client of a cluster that is fit for use. Closing it cancels and frees all its work."""
    from distributed import Client

    LOG.info(f"connecting to {address}")
    try:
        # A client keeps its timeout for all later connections, so this one only knocks.
        Client(address, timeout=wait, set_as_default=False).close()
    except Exception as error:
        raise ConnectionError(
            f"Cannot connect to the Dask scheduler at {address} within {wait:g} s: "
            f"{_why_unreachable(address, error)}. Check the "
            "address and Dask's TLS settings; if it is still starting, raise --wait."
        ) from error
    with Client(address) as client:
        LOG.info("waiting for a worker")
        try:
            wait_for_a_worker(client, wait)
        except TimeoutError:
            raise ConnectionError(
                f"The scheduler at {address} has no workers after {wait:g} s. Start one with "
                f"`dask worker {address}`; if they are still starting, raise --wait."
            ) from None
        with checking_workers(client):
            yield client


def _why_unreachable(address: str, error: Exception) -> str:
    from distributed.comm import get_address_host_port

    if reason := str(error.__cause__ or error).rpartition(">: ")[2]:
        return reason
    # Dask reports its last attempt, which the deadline may have cut short.
    with suppress(OSError, ValueError):
        try:
            socket.create_connection(get_address_host_port(address), timeout=1).close()
        except ConnectionRefusedError as refusal:
            return str(refusal)
    return "no answer"
