"""Random points in each class."""

from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
from affine import Affine
from scipy import stats

import kexp_dask as kx
from kexp_dask.metrics import assess, stratified_sample
from tests.assessment.ground import write_map
from tests.products.deliveries import write


def test_the_points_lie_in_their_strata_and_stand_for_them():
    path, clusters = write_map()
    with pytest.warns(UserWarning, match="Every pixel of 6"):
        points = stratified_sample(path, 30)
    with rasterio.open(path) as file:
        found = np.ravel(list(file.sample(zip(points.x, points.y, strict=True))))
    assert list(map(str, found)) == list(points.stratum)
    assert list(points.groupby("stratum").size()) == [30] * 6 + [25]
    sizes = np.bincount(clusters.ravel())[:7]
    np.testing.assert_allclose(points.groupby("stratum").weight.sum(), sizes)
    np.testing.assert_allclose(points.groupby("stratum").stratum_m2.first(), 900 * sizes)
    assert points.cover.isna().all()
    assert not points.duplicated(["row", "column"]).any()


def test_the_seed_decides_and_the_chunks_do_not():
    clusters = np.random.default_rng(0).integers(-1, 4, (600, 70))
    whole = stratified_sample(clusters, 20, random_state=3)
    for chunks in (100, 31), (599, 70):
        lazy = da.from_array(clusters, chunks)
        pd.testing.assert_frame_equal(stratified_sample(lazy, 20, random_state=3), whole)

    def places(*size, seed):
        points = stratified_sample(clusters, *size, random_state=seed)
        return set(zip(points.row, points.column, strict=True))

    assert places(20, seed=3) < places(25, seed=3)
    assert len(places(20, seed=3) & places(20, seed=4)) < 4


def test_points_are_even_on_the_ground_of_a_map_in_degrees():
    path = write("m.tif", np.zeros((900, 400), "u1"), Affine(0.1, 0, 0, 0, -0.1, 90), "EPSG:4326")
    points = stratified_sample(path, 3000)
    assert stats.kstest(np.sin(np.radians(points.lat)), "uniform").pvalue > 0.001
    assert stats.kstest(points.lon / 40, "uniform").pvalue > 0.001


@pytest.mark.parametrize("right", [None, 0.9])
def test_a_wanted_margin_is_met(right):
    clusters = np.repeat([0, 1, 2], [8000, 1900, 100]).reshape(100, 100)
    n = stratified_sample(clusters, margin=0.03, expected_accuracy=right).groupby("stratum").size()
    spread = 0.09 if right else 0.25
    assert 0.028 < 1.96 * np.sqrt(np.sum(np.square([0.8, 0.19, 0.01]) * spread / (n - 1))) <= 0.03
    assert n["2"] == 50


@pytest.mark.parametrize("name", ["p.gpkg", "p.geojson", "p.fgb", "p.csv", "p.parquet"])
def test_each_file_can_be_filled_in_and_given_back(name):
    assess(write_map()[0], names=list("aabbccc")).write("named.tif")
    points = stratified_sample("named.tif", {"a": 30, 1: 40}, output=name)
    assert points.groupby("stratum").size().to_dict() == {"a": 30, "b": 40, "c": 50}
    with pytest.raises(ValueError, match="no point or polygon with a class"):
        assess("named.tif", name)
    if name.endswith((".csv", ".parquet")):
        table = pd.read_csv(name) if name == "p.csv" else pd.read_parquet(name)
        kx.io.tables.write_frame(table.assign(cover=table.stratum), name)
    else:
        meta, _, wkb, cells = pyogrio.raw.read(name)
        assert meta["dtypes"][1] == "object"
        cells[1] = cells[2]
        Path(name).unlink()
        pyogrio.raw.write(name, wkb, cells, meta["fields"], crs=meta["crs"], geometry_type="Point")
    report = assess("named.tif", name)
    assert (report.strata_from, report.n_reference) == ("sample", 120)
    assert report.weighted_accuracy == pytest.approx(1)
    assert any("a, b, c has a margin of 0" in note for note in report.notes)
    np.testing.assert_allclose(report.classes.estimated_area_km2, report.classes.area_km2)


def test_a_map_with_no_place_is_scored_by_rows_and_columns():
    clusters = np.repeat([0, 1], [150, 50]).reshape(10, 20)
    points = stratified_sample(clusters, 50)
    covers = np.where((points.stratum == "0") | (points.row == 9), "a", "b")
    report = assess(clusters, points.assign(cover=covers), names=["a", "b"])
    assert report.weighted_accuracy == pytest.approx(0.9)
    np.testing.assert_allclose(report.classes.estimated_share, [0.85, 0.15])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per_class": 1}, "at least 2"),
        ({"per_class": 2.5}, "whole number"),
        ({"per_class": {"lake": 5}}, "no class 'lake'"),
        ({"per_class": 5, "margin": 0.1}, "not both"),
        ({"margin": 3}, "between 0 and 1"),
        ({"expected_accuracy": 0.8}, "needs margin"),
        ({"output": "p.shp"}, r"must end in one of \.gpkg"),
    ],
)
def test_a_bad_request(options, message):
    with pytest.raises(ValueError, match=message):
        stratified_sample(write_map()[0], **options)
