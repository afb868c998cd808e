import json
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import kexp_dask as kx
from tests import reference
from tests.progress import after_pass, interrupt, passes_in

X = reference.skewed_blobs(2000, gap=2)[0].astype(np.float32)
METHODS = reference.METHODS


def fit(path, data=X, **params):
    params = {"sample_size": 60, "random_state": 0, "tol": 1e-7} | params
    return kx.fit(da.from_array(data, 300), **{"n_clusters": 3} | params, checkpoint=path)


@pytest.mark.parametrize("method", METHODS)
def test_resumes_to_the_same_bits_without_repeating_a_pass(method, tmp_path, capsys):
    expected, path = fit(None, method=method), tmp_path / "fit.json"
    with after_pass(2, interrupt), pytest.raises(KeyboardInterrupt):
        fit(path, method=method)
    for remaining in range(3, expected.n_iter_ + 1), []:
        model = fit(path, method=method, verbose=True, cache=False)
        assert passes_in(capsys.readouterr().err) == list(remaining)
        np.testing.assert_array_equal(model.cluster_centers_, expected.cluster_centers_)
        np.testing.assert_array_equal(model.counts_, expected.counts_)
        assert (model.inertia_, model.n_iter_) == (expected.inertia_, expected.n_iter_)


def test_an_unseeded_fit_resumes_too(tmp_path, capsys):
    with after_pass(1, interrupt), pytest.raises(KeyboardInterrupt):
        fit(tmp_path / "fit.json", random_state=None)
    assert fit(tmp_path / "fit.json", random_state=None, verbose=True).converged_
    assert passes_in(capsys.readouterr().err)[0] == 2


def test_a_higher_max_iter_goes_on_from_a_url():
    with pytest.warns(match="max_iter"):
        fit("memory://checkpoints/fit.json", max_iter=1)
    model = fit("memory://checkpoints/fit.json")
    np.testing.assert_array_equal(model.cluster_centers_, fit(None).cluster_centers_)


def one_value_changed():
    changed = X.copy()
    changed[1500, 1] += 0.001
    return changed


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"n_clusters": 4}, "n_clusters was 3 and is now 4"),
        ({"tau": 0.4}, "tau was 'adaptive'"),
        ({"method": "fuzzy"}, "estimator was 'KExpectiles'"),
        ({"data": X[1:]}, r"other data: its shape was \(2000, 3\)"),
        ({"data": X[::-1]}, "other data"),
        ({"data": one_value_changed()}, "other data"),
        ({"sample_weight": np.full(len(X), 2)}, "other data"),
    ],
)
def test_another_fits_checkpoint_is_refused_and_kept(change, reason, tmp_path):
    fit(path := tmp_path / "fit.json")
    before = path.read_bytes()
    with pytest.raises(ValueError, match=reason):
        fit(path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace('"reseeds_left": 10', '"reseeds_left": 9'), "checksum"),
        (lambda text: json.dumps(json.loads(text) | {"version": 2}), "newer"),
        (lambda text: "{}", "not a kexp-dask checkpoint"),
    ],
)
def test_a_damaged_checkpoint_is_refused(damage, reason, tmp_path):
    fit(path := tmp_path / "fit.json")
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=rf"fit\.json.*{reason}"):
        fit(path)


def test_an_unwritable_checkpoint_is_found_first(tmp_path):
    with pytest.raises(OSError, match="nowhere"):
        fit(tmp_path / "nowhere" / "fit.json", X * np.nan)


@pytest.mark.parametrize("method", METHODS)
def test_version_1_checkpoints_resume(method, tmp_path, capsys):
    """The files were written by this very call, with max_iter=1."""
    stored = Path(__file__).parents[1] / "fixtures" / f"checkpoint-v1-{method}.json"
    path = shutil.copy(stored, tmp_path)
    rows = np.arange(900).reshape(300, 3) ** 2 % 97 + np.arange(300)[:, None] % 3 * 150
    model = fit(path, rows, method=method, verbose=True, init=rows[:3] + 20)
    assert passes_in(capsys.readouterr().err)[0] == 2
    assert model.converged_
    np.testing.assert_array_equal(model.labels_, np.arange(300) % 3)
