"""Timing in turn: each contender has a process of its own, and one call in each round."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

# Loads its data and warms up, untimed; returns the call to time, which takes the round's number.
Contender = Callable[[], Callable[[int], Any]]


class Seconds(float):
    """Returned by a call that has timed itself."""


@dataclass
class Result:
    times: list[float] = field(default_factory=list)
    values: list[Any] = field(default_factory=list)
    megabytes: float = 0.0  # the peak of the whole process
    problem: str = ""

    @property
    def seconds(self) -> float:
        return statistics.median(self.times) if self.times else float("nan")


class Run(NamedTuple):
    folder: Path
    size: float
    rounds: int
    limit: float
    only: str
    other: Path | None = None  # a folder with another release's package

    def rows(self, full: float) -> int:
        return int(full * self.size)

    def wants(self, case: str) -> bool:
        return self.only in case

    def race(self, contenders: Mapping[str, Contender]) -> dict[str, Result]:
        results = {name: Result() for name in contenders}
        with ExitStack() as stack:
            pools = {}
            for name, contender in contenders.items():
                pool = stack.enter_context(multiprocessing.get_context("spawn").Pool(1))
                try:
                    pool.apply(_prepare, (contender,))
                    pools[name] = pool
                except ModuleNotFoundError as error:
                    results[name].problem = f"{error.name} is not installed"
            for round_number in range(self.rounds):
                for name, pool in list(pools.items()):
                    result, call = results[name], pool.apply_async(_call, (round_number,))
                    try:
                        seconds, value, result.megabytes = call.get(self.limit)
                    except multiprocessing.TimeoutError:
                        pools.pop(name).terminate()
                        # It counts as the limit, which flatters it.
                        seconds, value, result.problem = self.limit, None, "stopped at the limit"
                    result.times.append(seconds)
                    result.values += [] if value is None else [value]
        return results


_timed: list[Callable[[int], Any]] = []


def _prepare(contender: Contender) -> None:
    _timed.append(contender())


def _call(round_number: int) -> tuple[float, Any, float]:
    start = time.perf_counter()
    value = _timed[0](round_number)
    seconds = value if isinstance(value, Seconds) else time.perf_counter() - start
    return float(seconds), value, peak_megabytes()


def peak_megabytes() -> float:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # Linux's ru_maxrss starts from the parent's size.
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def print_table(title: str, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    header = list(header)
    print(f"\n{title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
