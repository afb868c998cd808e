import gc
import os
from pathlib import Path

import pytest

# Imports and numba make millions of objects that last, and the search for garbage among them
# would take a seventh of the time.
gc.set_threshold(100_000)
# Idle threads of OpenMP and OpenBLAS would spin, on the core that another test needs.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")


def pytest_addoption(parser):
    parser.addoption("--first-cases", action="store_true", help="run one case of each test")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("first_cases"):
        first = {}
        for item in items:
            first.setdefault(item.nodeid.partition("[")[0], item)
        kept = set(first.values())
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = first.values()


@pytest.fixture(scope="module", autouse=True)
def _collect_garbage():
    """What a file of tests leaves is cleared away at its end, or else never searched again."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which the repository may not hold."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("KEXP_TEST_DATA", default)).resolve()
    if not folder.is_dir():
        pytest.skip(f"no public data at {folder}; set KEXP_TEST_DATA")
    return folder
