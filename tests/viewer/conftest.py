import numpy as np
import pytest

from kexp_dask.datasets import make_scene
from kexp_dask.session import Session
from tests.cli.conftest import kexp  # noqa: F401
from tests.io.scenes import write_tiff

NAMES = "water", "forest", "bare soil", "crops"


@pytest.fixture(scope="session")
def generated():
    """Ten bands with a missing corner, and each pixel's class."""
    scene, truth = make_scene((150, 290), 10, len(NAMES), random_state=0)
    values, truth = np.array(scene), np.array(truth)
    values[:, :20, :30] = 0
    truth[(values == 0).any(axis=0)] = -1
    return values, truth


@pytest.fixture
def path(tmp_path, monkeypatch, generated):
    monkeypatch.chdir(tmp_path)
    write_tiff(tmp_path / "scene.tif", generated[0], nodata=0)
    return "scene.tif"


@pytest.fixture
def session(path):
    with Session(path) as session:
        session.wait()
        yield session


def label_some(session, truth, count=4):
    """Random pixels of each class."""
    rng = np.random.default_rng(0)
    for number, name in enumerate(NAMES):
        for row, column in rng.choice(np.argwhere(truth == number), count, replace=False):
            session.label(row, column, name)
