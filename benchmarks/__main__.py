"""Measure speed and memory, and print Markdown tables. Run it on an otherwise idle machine."""

import argparse
import importlib
import os
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

from benchmarks.harness import Run
from benchmarks.machine import instruction_sets, processor

USUAL = ("maps", "peers", "wide", "grass")
SUITES = (
    *USUAL,
    "growth",
    "methods",
    "gaps",
    "scene",
    "named",
    "view",
    "products",
    "figures",
    "outlines",
    "joins",
    "extremes",
    "cluster",
    "terabytes",
)
# numba and OpenBLAS read these as they load.
_AVX2 = {
    "NUMBA_CPU_NAME": "haswell" if "Intel" in processor() else "znver3",
    "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2,+popcnt,+lzcnt,+f16c",
    "OPENBLAS_CORETYPE": "Haswell",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites", nargs="*", help=f"any of {', '.join(SUITES)}; default: {', '.join(USUAL)}"
    )
    parser.add_argument("--size", type=float, default=1, help="multiplies the rows; try 0.05")
    parser.add_argument("--rounds", type=int, default=3, help="timed calls of each contender")
    parser.add_argument("--limit", type=float, default=180, help="seconds allowed for one call")
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    parser.add_argument("--against", type=Path, help="a checkout of another release, for maps")
    parser.add_argument("--avx2", action="store_true", help="keep numba and OpenBLAS to AVX2")
    options = parser.parse_args()
    os.environ.update(_AVX2 if options.avx2 else {})
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"unknown suite {', '.join(unknown)}: choose from {', '.join(SUITES)}")

    libraries = ", ".join(f"{n} {version(n)}" for n in ("numba", "dask", "zarr", "scikit-learn"))
    print(f"{os.cpu_count()} cores, {processor()}, Python {platform.python_version()}")
    print(libraries)
    print(instruction_sets())
    for suite in options.suites or USUAL:
        print(f"\n## {suite}", flush=True)
        with tempfile.TemporaryDirectory(prefix="kexp-bench-") as folder:
            given = options.size, options.rounds, options.limit, options.only, options.against
            run = Run(Path(folder), *given)
            importlib.import_module(f"benchmarks.{suite}").report(run)


if __name__ == "__main__":
    main()
