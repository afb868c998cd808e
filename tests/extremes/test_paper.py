import numpy as np
import pytest
from sklearn.metrics import rand_score

from benchmarks.accuracy.extremes import table_3_deviation, table_5_objective
from kexp_dask.extremes import ExtremesKMeans, make_scenario


@pytest.mark.parametrize("boundary", ["reflect", "none"])
def test_london_stocks_match_table_3_and_beat_table_5(data_dir, boundary):
    model = ExtremesKMeans(9, losses=True, boundary=boundary, random_state=0)
    features = model.fit(data_dir / "lse.csv.gz").features_
    assert table_3_deviation(features, "gamma") <= 0.001
    assert table_3_deviation(features, "scale") <= 0.002
    assert model.inertia_ <= table_5_objective(features)


@pytest.mark.parametrize("name", "ABC")
def test_scenarios_reach_a_rand_index_of_97_percent(name):
    scores = []
    for seed in range(10):
        Y, truth = make_scenario(name, 5000, random_state=seed)
        model = ExtremesKMeans(truth.max() + 1, n_init=20, random_state=seed)
        scores.append(rand_score(truth, model.fit_predict(Y)))
    assert np.mean(scores) >= 0.97
