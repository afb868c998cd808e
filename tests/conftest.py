import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which the repository may not hold."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("KEXP_TEST_DATA", default)).resolve()
    if not folder.is_dir():
        pytest.skip(f"no public data at {folder}; set KEXP_TEST_DATA")
    return folder
