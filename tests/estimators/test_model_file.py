import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kexp_dask as kx
from kexp_dask.estimators.persistence import MODEL_FILE
from kexp_dask.io.storage import documents

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = pd.DataFrame({"red": [0, 1, 4, 50, 53, 60, -1], "nir": [9, 7, 8, 30, 39, 31, 5]})
IMAGE = np.arange(360).reshape(12, 15, 2) ** 2 % 47 + 25 * (np.arange(15)[:, None] > 6)


@pytest.mark.parametrize("method", ["expectiles", "scaled", "fuzzy", "quantiles", "linex"])
def test_version_1_files_load_whole(method):
    """The files are of fit(ROWS, 2, method, scale="standard", nodata=-1, random_state=0)."""
    path = FIXTURES / f"model-v1-{method}.json"
    model, results = kx.load(path), json.loads(path.read_text())["results"]
    assert model.predict(ROWS[["nir", "red"]]).tolist() == [0, 0, 0, 1, 1, 1, -1]
    assert model.score(ROWS) == pytest.approx(-results["inertia"], rel=1e-12)
    assert (model.counts_.tolist(), model.n_skipped_, model.converged_) == ([3, 3], 1, True)
    assert (model.scale, model.random_state) == ("standard", 0)


def test_a_version_2_file_loads_whole():
    """It is of fit_map(IMAGE, 2, tau="adaptive", random_state=0)."""
    path = FIXTURES / "model-v2-oriented.json"
    model, results = kx.load(path), json.loads(path.read_text())["results"]
    assert np.bincount(model.predict(IMAGE).ravel()).tolist() == results["counts"]
    assert model.score(IMAGE) == pytest.approx(-results["inertia"], rel=1e-12)
    assert (model.scale, model.smooth, model.tau) == ("log", 5, "adaptive")


@pytest.mark.parametrize(
    ("params", "version"),
    [
        ({}, 1),
        ({"smooth": 0}, 1),
        ({"smooth": 3}, 2),
        ({"scale": "log"}, 2),
        ({"method": "oriented"}, 2),
    ],
)
def test_a_file_has_the_lowest_version_that_holds_it(params, version, tmp_path):
    kx.fit(IMAGE, 2, random_state=0, **params).save(tmp_path / "model.json")
    content = json.loads((tmp_path / "model.json").read_text())
    assert content["version"] == version
    assert version == 2 or "smooth" not in content["parameters"]


@pytest.fixture
def path(tmp_path):
    kx.fit(ROWS, 2).save(tmp_path / "model.json")
    return tmp_path / "model.json"


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda raw: b"", "not valid JSON"),
        (lambda raw: raw[:300], "not valid JSON"),
        (lambda raw: b"\x80\x04\x95" + raw, "not valid JSON"),
        (lambda raw: b"[" * 100_000, "not valid JSON"),
        (lambda raw: b"[1]", "not a kexp-dask model"),
        (lambda raw: raw.replace(b'"n_skipped": 0', b'"n_skipped": 1'), "checksum"),
        (lambda raw: raw.replace(b'"version": 1', b'"version": 99'), "newer.*upgrade"),
        (lambda raw: raw.replace(b'"version": 1', b'"version": "x"'), "no format version"),
    ],
)
def test_damaged_and_newer_files(path, damage, reason):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=rf"model\.json.*{reason}"):
        kx.load(path)


@pytest.mark.parametrize(
    "change",
    [
        {"estimator": "eval"},
        {"parameters": {"n_clusters": 3}},
        {"parameters": {"n_clusters": 10**9}},
        {"parameters": {"colour": 1}},
        {"model": {"centers": [[1, 2], [3, None]], "tau": [[0.5] * 2] * 2}},
        {"model": {}},
        {"frame": {"origin": [0, 0], "unit": [1, 0], "precision": "float64"}},
        {"feature_names": ["red"]},
    ],
)
def test_inconsistent_content_under_a_valid_checksum(path, change):
    MODEL_FILE.write(MODEL_FILE.read(path) | change, path)
    with pytest.raises(ValueError, match="damaged"):
        kx.load(path)


def test_reformatting_does_no_harm(path):
    centers = kx.load(path).cluster_centers_
    text = json.dumps(json.loads(path.read_text()), indent=4, sort_keys=True)
    path.write_text(text, encoding="utf-8-sig", newline="\r\n")
    np.testing.assert_array_equal(kx.load(path).cluster_centers_, centers)


def test_missing_and_oversized_files(path, monkeypatch):
    with pytest.raises(FileNotFoundError, match=r"absent\.json"):
        kx.load(path.with_name("absent.json"))
    monkeypatch.setattr(documents, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match="limit"):
        kx.load(path)


def test_saves_the_parameters_of_the_fit_and_no_checkpoint(path, tmp_path):
    model = kx.fit(ROWS, 2, tau=np.array([0.3, 0.6]), checkpoint=tmp_path / "secret.json")
    model.set_params(n_clusters=5).save(path)
    assert "secret" not in path.read_text()
    assert (kx.load(path).n_clusters, kx.load(path).tau) == (2, [0.3, 0.6])
