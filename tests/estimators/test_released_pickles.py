import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import kexp_dask as kx

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = pd.DataFrame({"red": [0, 1, 4, 50, 53, 60, -1], "nir": [9, 7, 8, 30, 39, 31, 5]})
LABELS = [0, 0, 0, 1, 1, 1, -1]


def released(name):
    return pickle.loads((FIXTURES / f"estimator-0.1-{name}.pickle").read_bytes())


@pytest.mark.parametrize("method", ["expectiles", "scaled", "fuzzy", "quantiles", "linex"])
def test_estimators_of_release_0_1_open_whole(method, tmp_path):
    """The files are of fit(ROWS, 2, method, scale="standard", nodata=-1, random_state=0)."""
    model = released(method)
    assert model.labels_.tolist() == model.predict(ROWS[["nir", "red"]]).tolist() == LABELS
    assert model.score(ROWS) == pytest.approx(-model.inertia_, rel=1e-12)
    model.save(tmp_path / "model.json")
    np.testing.assert_array_equal(
        kx.load(tmp_path / "model.json").transform(ROWS), model.transform(ROWS)
    )
    np.testing.assert_allclose(clone(model).fit(ROWS).cluster_centers_, model.cluster_centers_)


@pytest.mark.parametrize("name", ["ExtremesKMeans", "VaRKMeans"])
def test_estimators_of_series_of_release_0_1_open_whole(name, tmp_path):
    series = np.random.default_rng(0).pareto([[1]] * 4 + [[6]] * 4, (8, 600))
    model = released(name)
    model.save(tmp_path / "model.json")
    for each in model, kx.load(tmp_path / "model.json"):
        np.testing.assert_array_equal(each.predict(series), model.labels_)
