"""Kernels on disk never outlive their sources, and a harmed cache only costs time."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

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
RUN = """
from kexp_dask.kernels.nearest.user import scaled
print(scaled(1), scaled(0.5), len(scaled.stats.cache_hits))
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512))"
SOURCE = Path(kexp_dask.__file__).parent


@pytest.fixture
def kernels(tmp_path):
    """A package of one kernel."""
    kernels = tmp_path / "kexp_dask" / "kernels"
    for folder in kernels / "simd", kernels / "nearest":
        folder.mkdir(parents=True)
    shutil.copy(SOURCE / "_version.py", kernels.parent)
    for name in "cache.py", "compile.py":
        shutil.copy(SOURCE / "kernels" / name, kernels)
    for package in (kernels.parent, kernels, kernels / "simd", kernels / "nearest"):
        (package / "__init__.py").touch()
    (kernels / "nearest" / "user.py").write_text(KERNEL)
    return kernels


def cache_hits(kernels, factor=2, first=""):
    """Of a new process, whose results must be right."""
    (kernels / "simd" / "helper.py").write_text(HELPER.format(factor))
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", first + RUN]
    *results, hits = subprocess.check_output(command, cwd=kernels.parents[1], env=env).split()
    assert list(map(float, results)) == [factor, factor / 2]
    return int(hits)


def cached(kernels):
    return sorted(kernels.glob("nearest/__pycache__/*.nb[ic]"))


def test_a_change_to_a_helper_in_another_folder_is_compiled(kernels):
    (kernels / "compile.py").write_text(RELEASED)
    assert cache_hits(kernels, 2) == 0
    shutil.copy(SOURCE / "kernels" / "compile.py", kernels)
    assert [cache_hits(kernels, factor) for factor in (3, 4, 4)] == [0, 0, 2]
    assert len(cached(kernels)) == 2


def test_a_full_mixed_up_or_damaged_cache_is_compiled_again(kernels):
    assert cache_hits(kernels, first=FULL_DISK) == 0
    assert not cached(kernels)
    assert cache_hits(kernels) == 0

    first, second = cached(kernels)
    second.write_bytes(first.read_bytes())  # the code for the other type
    assert cache_hits(kernels) == 1

    content = bytearray(second.read_bytes())
    content[len(content) // 4] ^= 1
    second.write_bytes(content)
    first.write_bytes(b"")
    assert [cache_hits(kernels), cache_hits(kernels)] == [0, 2]
