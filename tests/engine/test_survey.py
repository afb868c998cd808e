import dask.array as da
import numpy as np
import pytest
from scipy.stats import kstest

from kexp_dask.engine.data.blocks import Blocks
from kexp_dask.engine.start.survey import Sample, survey
from kexp_dask.inputs.convert import as_input

POSITIONS = np.arange(60_000.0).reshape(30, 40, 50, 1)


def look(values, size=500, seed=1, sample_weight=None):
    source = as_input(values).weighted_source(sample_weight)
    return survey(Blocks(source), size, seed, moments=True)


@pytest.mark.parametrize("chunks", [(7, 40, 50, 1), (30, 9, 11, 1), (4, 13, 17, 1)])
def test_the_sample_depends_on_positions_and_not_on_chunks(chunks):
    expected = look(POSITIONS.reshape(-1, 1)).sample.values
    np.testing.assert_array_equal(look(da.from_array(POSITIONS, chunks)).sample.values, expected)


def test_the_sample_and_its_leading_part_are_uniform():
    samples = np.array([look(POSITIONS, seed=seed << 40).sample.values[:, 0] for seed in range(20)])
    assert all(len(set(sample)) == 500 for sample in samples)
    for drawn in samples, samples[:, :50]:
        assert kstest(drawn.ravel() / POSITIONS.size, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("n_valid", [3, 400, 2000])
def test_sparse_valid_rows_fill_the_sample(n_valid):
    values = da.from_array(np.where(n_valid > POSITIONS, POSITIONS, np.nan), (5, 40, 50, 1))
    drawn = look(values).sample.values[:, 0]
    assert len(set(drawn)) == min(n_valid, 500)
    assert drawn.max() < n_valid


def test_what_a_chunk_leaves_is_its_drawn_rows_and_no_larger_buffer(monkeypatch):
    held, join = [], Sample.join

    def watched(parts, size):
        held.extend(array for part in parts for array in part[:2])
        return join(parts, size)

    monkeypatch.setattr(Sample, "join", watched)
    look(da.from_array(POSITIONS, (5, 40, 50, 1)))
    assert len(held) > 12
    assert all(array.base is None or array.base.nbytes == array.nbytes for array in held)


def test_moments_are_numpys_far_from_the_origin():
    rng = np.random.default_rng(0)
    rows, weights = 1e9 + rng.gamma(2, size=(5000, 3)), rng.integers(0, 3, 5000)
    rows[:700] = np.nan
    moments = look(da.from_array(rows, 333), sample_weight=weights).moments
    repeated = rows[700:].repeat(weights[700:], axis=0)
    np.testing.assert_allclose(moments.mean, repeated.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(moments.squares / moments.weight, repeated.var(axis=0), rtol=1e-7)
    np.testing.assert_array_equal([moments.low, moments.high], [repeated.min(0), repeated.max(0)])
