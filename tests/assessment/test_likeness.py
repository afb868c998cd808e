"""Names that pass from one cluster to a similar one, and the table for those that are left."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

import kexp_dask as kx
from kexp_dask.metrics import assess
from tests.assessment.ground import write_map
from tests.cli.conftest import kexp  # noqa: F401
from tests.reference import METHODS

LEVELS = np.array([0, 10, 40, 52, 90, 104, 200])


def fitted(method="expectiles", levels=LEVELS):
    """Cluster k lies at the k-th level."""
    centres = np.column_stack([levels, levels])
    rows = np.repeat(centres, 200, axis=0) + np.random.default_rng(0).normal(
        size=(200 * len(levels), 2)
    )
    return kx.fit(rows, len(levels), method, init=centres)


@pytest.mark.parametrize("method", METHODS)
def test_an_unnamed_cluster_takes_the_nearest_name(method):
    clusters = np.arange(7)[None].repeat(2, axis=0)
    report = assess(clusters, names={0: "water", 3: "grass", 5: "sand"}, model=fitted(method))
    assert list(report.clusters.name) == ["water"] * 2 + ["grass"] * 2 + ["sand"] * 3
    assert report.clusters.named_after.dropna().to_dict() == {1: 0, 2: 3, 4: 5, 6: 5}
    assert report.merged().values[0].tolist() == [2, 2, 0, 0, 1, 1, 1]
    assert "Cluster 1, 2, 4, 6 took the name" in report.notes[-1]


@pytest.mark.parametrize("seed", range(4))
def test_held_out_accuracy_is_that_of_naming_anew_without_each_point(seed):
    rng, model = np.random.default_rng(seed), fitted()
    clusters, truth = rng.integers(7, size=(40, 40)), np.full((40, 40), -1)
    places = [(5 * n, 5 * n) for n in range(8)]  # one in each block
    for place in places:
        truth[place] = clusters[place] // 2 if rng.random() < 0.8 else 0
    right = []
    for place in places:
        others = truth.copy()
        others[place] = -1
        names = assess(clusters, others, nodata=-1, model=model).names
        right.append(names[clusters[place]] == str(truth[place]))
    assert assess(clusters, truth, nodata=-1, model=model).held_out_accuracy == np.mean(right)


def test_a_model_that_cannot_have_made_the_map():
    path, names = write_map()[0], {0: "water"}
    with pytest.raises(ValueError, match="has cluster 5, 6, but model has only 5"):
        assess(path, names=names, model=fitted(levels=LEVELS[:5])).merged()
    with pytest.raises(ValueError, match="none of its clusters has one"):
        assess(path, model=fitted())
    with pytest.raises(ValueError, match="is a dict"):
        assess(path, names=names, model={})
    assess(path, names=names).write("named.tif")
    with pytest.raises(ValueError, match="names of its own"):
        assess("named.tif", model=fitted())


def test_from_the_blank_table_to_a_map_with_no_unnamed_cluster(kexp):  # noqa: F811
    path, clusters = write_map()
    fitted().save("model.json")
    assert "--names" in kexp("assess", path, "--table", "names.csv").out
    assess(path).write_clusters("same.csv")
    assert Path("same.csv").read_text() == Path("names.csv").read_text()
    table = pd.read_csv("names.csv", index_col="cluster", dtype={"name": str})
    assert table.name.isna().all()
    assert list(table["count"]) == [np.sum(clusters == k) for k in range(7)]

    table.loc[[0, 4], "name"] = "water", "sand"
    table.to_csv("names.csv")
    named = "assess", path, "--names", "names.csv"
    assert "Cluster 1, 2, 3, 5, 6 has no name" in (printed := kexp(*named).out)
    assert "(--model)" in printed
    assert "named after" in kexp(*named, "--model", "model.json", "-o", "named.tif").out
    with rasterio.open("named.tif") as file:
        np.testing.assert_array_equal(file.read(1) == 1, np.isin(clusters, [0, 1, 2]))
    found = kexp.json(*named, "--model", "model.json", "--table", "all.csv")["clusters"]
    assert [each["named_after"] for each in found] == [None, 0, 0, 4, None, 4, 4]
    assert assess(path, names="all.csv").clusters.name.notna().all()
    kexp.error(*named, "--model", "model.json", "--table", "model.json", "--overwrite")
