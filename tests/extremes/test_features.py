import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import stats

from kexp_dask.extremes import (
    constant_index_test,
    extraction,
    make_scenario,
    mode_mass,
    tail_features,
    value_at_risk,
)
from tests.extremes.reference import assert_features

pytestmark = pytest.mark.filterwarnings("ignore:.*have no tail features")


@pytest.mark.parametrize("seed", range(24))
def test_equals_sorting_over_gaps_ties_dtypes_and_chunks(seed):
    rng = np.random.default_rng(seed)
    n_steps = int(rng.integers(30, 900))
    Y = 5 * rng.standard_t(3, (9, n_steps)).clip(-20, 20)
    Y[0], Y[1], Y[2], Y[3] = np.sort(Y[0]), np.sort(Y[1])[::-1], Y[2].round(), 7
    dtype = np.dtype(["f4", "f8", "i2", "u1", ">f4", "f2"][seed % 6])
    Y = (np.abs(Y) if dtype.kind == "u" else Y).astype(dtype)
    is_gap = rng.random(Y.shape) < rng.choice([0, 0.1, 0.6, 0.99], (9, 1))
    Y[is_gap] = 111 if dtype.kind in "iu" else rng.choice([np.nan, np.inf, -np.inf], is_gap.sum())
    k, reflect, sign = [None, 1, 17][seed % 3], bool(seed % 2), rng.choice([1, -1])
    options = {
        "n_exceedances": k or "auto",
        "boundary": "reflect" if reflect else "none",
        "tail": "upper" if sign > 0 else "lower",
        "nodata": 111,
        "bandwidth": 0.23,
        "grid": 33,
    }
    eager = tail_features(Y, **options)
    expected = sign * np.where(is_gap, np.nan, Y.astype(float))
    assert_features(eager, expected, k=k, reflect=reflect, bandwidth=0.23, grid=33)
    lazy = tail_features(da.from_array(Y, (rng.integers(3, 10), rng.integers(20, 200))), **options)
    assert lazy["gamma"].chunks
    xr.testing.assert_identical(lazy.compute(), eager)


def test_default_exceedances_are_the_papers():
    found = [
        tail_features(make_scenario("A", n, random_state=0)[0][0]) for n in (500, 1000, 2000, 5000)
    ]
    assert [each["n_exceedances"].item() for each in found] == [34, 62, 112, 250]


def test_more_steps_than_16_bits_count():
    Y = np.random.default_rng(0).pareto(2, (2, 120_000))
    assert_features(tail_features(Y), Y)


def test_reflection_keeps_the_mass_that_the_printed_form_loses():
    Y = np.random.default_rng(0).pareto(2, (20, 2000))
    np.testing.assert_allclose(tail_features(Y)["scedasis"].integrate("grid"), 1, atol=1e-3)
    assert tail_features(Y, boundary="none")["scedasis"].integrate("grid").mean() < 0.98


def test_huge_and_tiny_indices_stay_finite():
    noise = np.random.default_rng(0).normal(size=1000)
    Y = np.array([1e6 + noise * 1e-3, 10 ** (80 * noise)])
    found = tail_features(Y)
    assert np.isfinite(found["scale"]).all()
    top = np.log(np.sort(Y)[:, -63:])
    np.testing.assert_allclose(found["gamma"], (top[:, 1:] - top[:, :1]).mean(axis=1), 1e-5)


@pytest.mark.parametrize("gaps", [slice(0), slice(10_000), slice(None, None, 2)])
def test_value_at_risk_is_the_pareto_quantile_whatever_the_gaps(gaps):
    Y = 3 * (1 + np.random.default_rng(0).pareto(2, (40, 20_000)))
    Y[:, gaps] = np.nan
    curves = value_at_risk(tail_features(Y, bandwidth=0.05, n_exceedances=4000), 0.99)
    assert float(curves.sel(grid=slice(0.6, 1)).mean()) == pytest.approx(3 / 0.01**0.5, rel=0.03)


@pytest.mark.parametrize("time_chunk", [1, 7, 200])
def test_losses_span_no_gap_and_no_bad_price(time_chunk):
    prices = 50 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.02, (3, 200)), axis=1))
    prices[0, [0, 6, 7, 50]], prices[1, [13, 14, 199]] = np.nan, [0, -1, -2]
    losses = -np.diff(np.log(np.where(prices > 0, prices, np.nan)))
    assert_features(tail_features(da.from_array(prices, (3, time_chunk)), losses=True), losses)


@pytest.mark.parametrize("shares_chunks", [False, True])
def test_tight_memory_limits_change_nothing(monkeypatch, shares_chunks):
    monkeypatch.setattr(extraction, "_PEAK_BYTES", 5000)
    monkeypatch.setattr(extraction, "_HELD_BYTES", 20_000)
    cube = np.random.default_rng(0).pareto(2, (300, 5, 7))
    lazy = da.from_array(cube, (40, 5, 7))
    if shares_chunks:
        cube, lazy = np.diff(cube, axis=0), da.diff(lazy, axis=0)
    found = tail_features(lazy, time_dim=0)
    assert found["gamma"].data.npartitions > 1
    xr.testing.assert_identical(found.compute(), tail_features(cube, time_dim=0))


def test_mode_mass_is_a_mean_of_beta_densities():
    features = tail_features(make_scenario("C", 2000, random_state=0)[0])
    grid = features["grid"].values
    modes = grid[features["scedasis"].values.argmax(axis=1)]
    expected = stats.beta.pdf(grid[:, None], 75 * modes, 75 * (1 - modes)).mean(axis=1)
    np.testing.assert_allclose(mode_mass(features.chunk(series=7), 75), expected)


def test_mode_mass_is_finite_for_modes_at_the_ends():
    rising = np.arange(1.0, 501)
    mass = mode_mass(tail_features([rising, rising[::-1], 0 * rising], grid=1001))
    assert mass["n_modes"].values[[0, -1]].tolist() == [1, 1]
    assert float(mass.integrate("grid")) == pytest.approx(1, abs=0.01)


def test_index_test_equals_its_formula():
    y = np.random.default_rng(0).pareto(2, 1000)
    threshold = np.sort(y)[-61]
    hills = np.log(y[y > threshold] / threshold).reshape(3, 20).mean(axis=1)
    statistic = 60 * np.mean((hills / hills.mean() - 1) ** 2)
    found = constant_index_test(da.from_array(y, 300), 3, n_exceedances=60)
    assert found["p_value"].chunks
    np.testing.assert_allclose(found["statistic"], statistic)
    np.testing.assert_allclose(found["p_value"], stats.chi2.sf(statistic, 2))


def test_index_test_has_its_size_and_some_power():
    Y = 1 + np.random.default_rng(0).pareto(2, (2000, 2000))
    # Three standard errors of the share are 0.015.
    assert float((constant_index_test(Y)["p_value"] < 0.05).mean()) == pytest.approx(
        0.05, abs=0.015
    )
    Y[:, 1000:] = Y[:, 1000:] ** 3 / 20
    assert (constant_index_test(Y)["p_value"] < 0.05).mean() > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_exceedances": 100}, "n_exceedances=100 must be below"),
        ({"n_exceedances": 0.05}, "n_exceedances must be"),
        ({"bandwidth": 0}, "bandwidth must be"),
        ({"bandwidth": 30}, "bandwidth must be at most 1"),
        ({"bandwidth": 0.01}, "at least 201 points"),
        ({"boundary": "wrap"}, "boundary must be"),
        ({"tail": "left"}, "tail must be"),
        ({"time_dim": 0}, "Y has 3 time steps"),
        ({"time_dim": "time"}, "not an axis"),
        ({"nodata": "x"}, "nodata must be a number"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        tail_features(np.ones((3, 100)), **options)
