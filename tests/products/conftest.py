import pytest

from kexp_dask.io.read import raster
from tests.cli.conftest import kexp  # noqa: F401
from tests.http_server import server  # noqa: F401
from tests.inputs.conftest import silent_unless_expected  # noqa: F401
from tests.s3_server import s3_bucket, s3_endpoint  # noqa: F401


@pytest.fixture
def reads(monkeypatch):
    """The path, the rows and the columns of each read of a raster's values."""
    noted, read = [], raster._read_values

    def noting(file, bands, window):
        noted.append((file.path, *((part.start, part.stop) for part in window)))
        return read(file, bands, window)

    monkeypatch.setattr(raster, "_read_values", noting)
    return noted
