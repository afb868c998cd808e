import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone

import kexp_dask as kx
from tests.released import FITS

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


@pytest.mark.parametrize("name", FITS)
def test_what_release_0_2_stored_reads_its_input_as_it_did(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, file = FITS[name][0](), FIXTURES / f"model-0.2-{name}.json"
    expected = json.loads((FIXTURES / "labels-0.2.json").read_text())[name]
    pickled = pickle.loads((FIXTURES / f"estimator-0.2-{name}.pickle").read_bytes())
    for model in pickled, kx.load(file):
        assert "".join("-012"[n + 1] for n in np.ravel(model.predict(X))) == expected
        model.save("again.json")
        again, first = (json.loads(Path(each).read_text()) for each in ("again.json", file))
        assert again | {"written_by": None} == first | {"written_by": None}


def test_a_model_of_version_3_computes_its_index_without_the_marked_values():
    """The file is of fit(open_data(cube, bands=["red", "ndvi"], nodata=9), 2, scale="standard")."""
    values = [[[500, 2000, 9, 1900]], [[4000, 2100, 3000, 2300]]]
    cube = xr.DataArray(values, {"band": ["red", "nir"]}, ("band", "y", "x"))
    assert kx.load(FIXTURES / "model-v3-index.json").predict(cube).values.tolist() == [
        [0, 1, -1, 1]
    ]
