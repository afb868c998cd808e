import warnings

import pytest
from rasterio.errors import NotGeoreferencedWarning

from tests.cli.conftest import kexp  # noqa: F401
from tests.http_server import server  # noqa: F401


@pytest.fixture(autouse=True)
def silent_unless_expected(tmp_path, monkeypatch):
    """Every test here also shows that clean input gives no warning."""
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", category=UserWarning)
        warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
        warnings.filterwarnings("ignore", module="zarr")
        yield
