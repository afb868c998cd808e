"""What the benchmarks run on."""

import platform
import re
from pathlib import Path


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor() or platform.machine()


def instruction_sets() -> str:
    """What numba and OpenBLAS in fact use, whatever they were asked."""
    import numba
    import numpy as np
    import sklearn.cluster  # noqa: F401  (loads its BLAS)
    from threadpoolctl import threadpool_info

    from kexp_dask.kernels.simd.vectors import ROWS, load, store

    @numba.njit
    def double(values: np.ndarray) -> None:
        store(values, (0,), load(values, (0,)) * 2)

    double(np.zeros(ROWS, np.float32))
    code = "".join(double.inspect_asm().values())
    width = "AVX-512" if "zmm" in code else "AVX2" if "ymm" in code else "neither AVX2 nor AVX-512"
    blas = {each["architecture"] for each in threadpool_info() if "architecture" in each}
    return f"numba uses {width}; OpenBLAS uses its {' and '.join(sorted(blas))} kernels"
