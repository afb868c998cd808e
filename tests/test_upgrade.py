"""Compiled kernels on disk never outlive the sources that they came from."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import kexp_dask

KERNEL = """
from kexp_dask.kernels.compile import kernel
from kexp_dask.kernels.simd.helper import factor

@kernel
def scaled(x):
    return factor() * x
"""
HELPER = """
from kexp_dask.kernels.compile import inline

@inline
def factor():
    return {}
"""
# As release 0.1 compiled them.
RELEASED = "import numba\nkernel, inline = numba.njit(cache=True), numba.njit\n"
RUN = "from kexp_dask.kernels.nearest.user import scaled as f; print(f(1), len(f.stats.cache_hits))"


def test_a_change_to_a_helper_in_another_folder_is_compiled(tmp_path):
    source, kernels = Path(kexp_dask.__file__).parent, tmp_path / "kexp_dask" / "kernels"
    for folder in kernels / "simd", kernels / "nearest":
        folder.mkdir(parents=True)
    shutil.copy(source / "_version.py", kernels.parent)
    for package in (kernels.parent, kernels, kernels / "simd", kernels / "nearest"):
        (package / "__init__.py").touch()
    (kernels / "nearest" / "user.py").write_text(KERNEL)
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def result_and_hits(factor):
        (kernels / "simd" / "helper.py").write_text(HELPER.format(factor))
        shown = subprocess.check_output([sys.executable, "-B", "-c", RUN], cwd=tmp_path, env=env)
        return tuple(map(int, shown.split()))

    (kernels / "compile.py").write_text(RELEASED)
    assert result_and_hits(2) == (2, 0)
    shutil.copy(source / "kernels" / "compile.py", kernels)
    assert result_and_hits(3) == (3, 0)
    assert result_and_hits(4) == (4, 0)
    assert result_and_hits(4) == (4, 1)
    assert len(list(kernels.glob("nearest/__pycache__/*.nbi"))) == 1
