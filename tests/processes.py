"""Real `dask scheduler` and `dask worker` processes on loopback.

Import the fixture `start_cluster`, or use `Cluster` as a context manager for a wider scope::

    cluster = start_cluster(2, memory_limit="400MB")
    with Client(cluster.address):
        ...
        cluster.workers[0].kill()  # SIGKILL
        cluster.add_workers(1)
"""

import gc
import importlib
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest
from distributed import Client

LOOPBACK = "127.0.0.1"
# Even without a dashboard, Dask serves /health, and by default on every interface.
_ON_LOOPBACK = ("--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0")
# Importing these is most of the life of a test's scheduler or worker. kexp_dask is not among them.
_LIBRARIES = "dask.array dask.dataframe distributed numba pytest sklearn.cluster xarray zarr"


def free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as connection:
        return connection.connect_ex((LOOPBACK, port)) == 0


def listening_hosts(process):
    """The addresses on which a process and its children accept connections."""
    parent = psutil.Process(process.pid)
    family = [parent, *parent.children(recursive=True)]
    sockets = [each for member in family for each in member.net_connections()]
    return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}


def wait_until(condition, *processes, seconds=120):
    """Return the first true value of `condition()`; fail if one of `processes` ends before."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        ended = any(process.poll() is not None for process in processes)
        if ended or time.monotonic() > deadline:
            logs = "\n".join(process.output() for process in processes)
            pytest.fail(f"{'A process ended' if ended else 'Timed out'} while waiting.\n{logs}")
        time.sleep(0.02)
    return value


class Process(subprocess.Popen):
    """A command of this environment, in a process group of its own, with its output in a file."""

    def __init__(self, command, log, env=None, cwd=None):
        self.log = Path(log)
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        with self.log.open("wb") as file:
            super().__init__(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                env=os.environ | {"PATH": path} | (env or {}),
                cwd=cwd,
                start_new_session=True,
            )

    def output(self):
        return self.log.read_text(errors="replace")

    def kill(self):
        """SIGKILL the process and its children, as when a machine is pre-empted."""
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
        self.wait()

    def __exit__(self, *error):
        self.kill()


class ForkedDask(multiprocessing.context.ForkServerProcess):
    """A `dask` command like a `Process`, but forked from one that has imported the libraries."""

    def __init__(self, arguments, log, cwd):
        self.log = Path(log)
        self.log.touch()
        multiprocessing.set_forkserver_preload(_LIBRARIES.split())
        words = [str(word) for word in arguments]
        super().__init__(target=_run_dask, args=(words, log, dict(os.environ), cwd))
        self.start()

    output = Process.output

    def poll(self):
        return self.exitcode

    def kill(self):
        super().kill()
        self.join()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.kill()


def _run_dask(arguments, log, env, cwd):
    gc.freeze()
    os.setsid()
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    with Path(log).open("wb") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    importlib.import_module(f"distributed.cli.dask_{arguments[0]}").main(arguments[1:])


class Cluster(ExitStack):
    """A scheduler at `address`, and its `workers`. Their logs are in `folder`.

    `env` is added to the environment of all. With `security`, a `distributed.Security` that
    matches the TLS settings in `env`, the address is a tls:// one.
    """

    def __init__(self, folder, *, env=None, security=None):
        super().__init__()
        self.folder, self.env, self.security = Path(folder), env or {}, security
        self.port, self.protocol = free_port(), "tls" if security else "tcp"
        self.address = f"{self.protocol}://{LOOPBACK}:{self.port}"
        self.workers = []

    def __enter__(self):
        options = ["--port", self.port, "--protocol", self.protocol]
        self.scheduler = self._start("scheduler", ["scheduler", *options])
        try:
            wait_until(lambda: is_listening(self.port), self.scheduler)
        except BaseException:
            self.close()
            raise
        return self

    def client(self):
        """A client for looking on, which does not become Dask's default scheduler."""
        return Client(self.address, security=self.security, set_as_default=False)

    def add_workers(self, count, *, threads=1, memory_limit=None, env=None, wait=True, launcher=()):
        """Start workers, and return their processes; with `wait`, once they have joined.

        With a `memory_limit` such as "400MB", a nanny enforces it and logs any restart.
        A `launcher` is a command that is given the worker's own as arguments.
        """
        options = ["--nthreads", threads, "--memory-limit", memory_limit or 0]
        options += ["--nanny" if memory_limit else "--no-nanny", "--local-directory", self.folder]
        names = [f"worker-{len(self.workers) + n}" for n in range(count)]
        added = [
            self._start(name, ["worker", self.address, "--name", name, *options], env, launcher)
            for name in names
        ]
        self.workers += added
        if wait and added:
            with self.client() as client:
                wait_until(lambda: set(names) <= _worker_names(client), *added)
        return added

    def _start(self, name, arguments, env=None, launcher=()):
        log = self.folder / f"{name}.log"
        arguments, env = [*arguments, *_ON_LOOPBACK], self.env | (env or {})
        # Python and Dask read their settings as they start, and a nanny has children to be killed.
        if env or launcher or "--nanny" in arguments:
            process = Process([*launcher, "dask", *arguments], log, env, self.folder)
        else:
            process = ForkedDask(arguments, log, self.folder)
        return self.enter_context(process)


def _worker_names(client):
    return {worker["name"] for worker in client.scheduler_info(n_workers=-1)["workers"].values()}


@pytest.fixture
def start_cluster(tmp_path_factory):
    """A function that starts a `Cluster` with some workers, until the end of the test."""
    with ExitStack() as stack:

        def start(n_workers=2, *, env=None, security=None, **worker_options):
            folder = tmp_path_factory.mktemp("cluster")
            cluster = stack.enter_context(Cluster(folder, env=env, security=security))
            cluster.add_workers(n_workers, **worker_options)
            return cluster

        yield start
