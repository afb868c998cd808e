"""Accuracies and areas from random points, against a published table and a known truth."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

from kexp_dask.metrics import assess, stratified_sample
from kexp_dask.metrics.estimation import _Sample
from tests.assessment.ground import plots, write_map, write_shapes
from tests.products.deliveries import CRS

NAMES = ["crops", "forest", "water"]


def placed(values, metres=10):
    y, x = (metres * (np.arange(size) + 0.5) for size in values.shape)
    coords = {"y": 4e6 - y, "x": 5e5 + x}
    return xr.DataArray(values, coords, ("y", "x"), attrs={"crs": CRS})


def points_at(labels, positions, covers):
    rows, columns = np.unravel_index(positions, labels.shape)
    return pd.DataFrame({"x": labels.x[columns], "y": labels.y[rows], "cover": covers})


def labelled(points, truth):
    return points.assign(cover=np.take(NAMES, truth[points.row, points.column]))


@pytest.fixture(scope="module")
def land():
    """The truth, and two maps of it with different errors."""
    rng = np.random.default_rng(0)
    field, *errors = ndimage.gaussian_filter(rng.normal(size=(3, 150, 200)), (0, 3, 3))
    cuts = np.quantile(field, [0.6, 0.93])
    return [np.digitize(field + 0.6 * error, cuts) for error in (0, *errors)]


def test_the_table_of_olofsson_and_others():
    names = ["deforestation", "forest gain", "stable forest", "stable non-forest"]
    pixels = np.array([200_000, 150_000, 3_200_000, 6_450_000])
    counts = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
    labels = placed(np.repeat(np.arange(4, dtype="u1"), pixels).reshape(2000, -1), 30)
    starts = np.cumsum(pixels) - pixels
    positions = np.concatenate(
        [start + np.arange(n) for start, n in zip(starts, counts.sum(1), strict=True)]
    )
    covers = np.repeat(names * 4, counts.ravel())
    report = assess(labels, points_at(labels, positions, covers), names=names, crs=CRS)

    assert report.weighted_accuracy == pytest.approx(0.9465, abs=5e-5)
    assert report.weighted_accuracy_margin == pytest.approx(0.0185, abs=5e-5)
    hectares = 100 * report.classes[["estimated_area_km2", "estimated_area_margin_km2"]]
    published = [[21_158, 6_158], [11_686, 3_756], [285_770, 15_510], [581_386, 16_282]]
    np.testing.assert_allclose(hectares, published, atol=0.5)
    assert (report.strata_from, report.quote) == ("map", "weighted_accuracy")

    # The paper's closed forms for the user's and the producer's accuracy.
    n, p = counts.sum(1), counts / counts.sum(1, keepdims=True)
    spread = pixels[:, None] ** 2 * p * (1 - p) / (n - 1)[:, None]
    found, own = np.diag(p) * pixels / (pixels @ p), np.diag(spread)
    variance = ((1 - found) ** 2 * own + found**2 * (spread.sum(0) - own)) / (pixels @ p) ** 2
    expected = np.diag(p), 1.96 * own**0.5 / pixels, found, 1.96 * variance**0.5
    np.testing.assert_allclose(report.classes.filter(like="weighted").T, expected)


@pytest.mark.parametrize("has_changed", [False, True])
def test_the_intervals_of_common_classes_cover_the_truth(land, has_changed):
    truth, strata, other = (each.ravel() for each in land)
    mapped, rng = other if has_changed else strata, np.random.default_rng(0)
    members, covered = [np.flatnonzero(strata == k) for k in range(3)], []
    for _ in range(600):
        drawn = np.concatenate([rng.choice(each, 100, replace=False) for each in members])
        points = pd.DataFrame(
            {"key": strata[drawn], "mapped": mapped[drawn], "cover": truth[drawn]}
        )
        sample = _Sample(points, np.bincount(strata) / strata.size)
        figures = [
            (sample.share(hit[drawn]), hit.mean())
            for hit in (truth == 0, truth == 1, truth == mapped)
        ]
        covered.append([abs(value - true) <= margin for (value, margin), true in figures])
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.03)


def test_recorded_strata_are_used_when_the_map_has_changed(land):
    truth, first, second = land
    points = labelled(stratified_sample(placed(first), {0: 90, 1: 60, 2: 40}), truth)
    points.loc[:9, "cover"] = None
    report = assess(placed(second), points.drop(index=range(10, 20)), names=NAMES)

    used, shares = points[20:], np.bincount(first.ravel()) / first.size
    is_right = (second == truth)[used.row, used.column]
    for values, found in (
        (is_right, (report.weighted_accuracy, report.weighted_accuracy_margin)),
        (3.0 * (used.cover == "water"), report.classes.filter(like="estimated_area").loc["water"]),
    ):
        strata = pd.Series(np.array(values, float)).groupby(used.stratum.to_numpy())
        margin = 1.96 * np.sqrt(shares**2 @ (strata.var() / strata.size()))
        np.testing.assert_allclose(found, [shares @ strata.mean(), margin])
    assert report.strata_from == "sample"


@pytest.mark.parametrize("form", ["pixels", "shares", "commas"])
def test_weights_that_another_program_recorded(land, form):
    truth, first, second = land
    points = labelled(stratified_sample(placed(first), {0: 90, 1: 60, 2: 40}), truth)
    other = points.drop(columns="stratum_m2").rename(columns={"weight": "Weight"})
    if form == "shares":
        other["Weight"] = points.stratum_m2 / 3e6
    other.to_csv("p.csv", **{"sep": ";", "decimal": ","} if form == "commas" else {})
    expected = assess(placed(second), points, names=NAMES)
    report = assess(placed(second), "p.csv", field="cover", names=NAMES)
    pd.testing.assert_frame_equal(report.classes, expected.classes)


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'."])
@pytest.mark.parametrize("decimals", [0, 2])
def test_a_spreadsheet_s_marks_for_thousands(land, marks, decimals):
    truth, first, second = land
    points = labelled(stratified_sample(placed(first), 9), truth)
    saved = points.copy()
    for field in "weight", "stratum_m2":
        text = points[field].map(f"{{:,.{decimals}f}}".format)
        saved[field] = text.str.translate(str.maketrans(",.", marks))
    saved.to_csv("p.csv")
    report, expected = (assess(placed(second), each, names=NAMES) for each in ("p.csv", points))
    pd.testing.assert_frame_equal(report.classes, expected.classes)


def test_commas_that_could_be_either_mark_are_not_guessed(land):
    truth, first, _ = land
    points = labelled(stratified_sample(placed(first), 9), truth).drop(columns="stratum_m2")
    points.assign(weight=points.weight.map("{:,.0f}".format)).to_csv("p.csv")
    with pytest.warns(UserWarning, match="decimals or thousands"):
        report = assess(placed(first), "p.csv", field="cover", names=NAMES)
    assert report.strata_from == "map"


@pytest.mark.parametrize("n_kept", [150, 100])
def test_deleted_points_are_reported_where_no_area_is_recorded(land, n_kept):
    truth, first, _ = land
    report = assess(first, labelled(stratified_sample(first), truth)[:n_kept], names=NAMES)
    assert any("was deleted" in note for note in report.notes) == (n_kept < 150)


def test_a_weight_that_is_a_measurement_is_not_taken_for_a_design(land):
    truth, first, _ = land
    points = labelled(stratified_sample(placed(first)), truth).drop(columns="stratum_m2")
    report = assess(placed(first), points.assign(weight=points.point), field="cover", names=NAMES)
    assert report.strata_from == "map"
    assert any("weight varies" in note for note in report.notes)


def test_a_map_that_was_cut_or_has_grown_since(land):
    truth, first, _ = land
    half = first.copy()
    half[75:], half[:75, :20] = -1, -1
    points = labelled(stratified_sample(placed(first), 1500), truth)
    # Nobody labels the points that the map no longer has.
    points["cover"] = points.cover.where(half[points.row, points.column] >= 0)
    true_km2 = np.bincount(truth[half >= 0]) / 1e4
    cut = assess(placed(half)[:100], points, names=NAMES).classes
    assert cut.estimated_area_km2.sum() == pytest.approx(true_km2.sum())
    assert (abs(cut.estimated_area_km2 - true_km2) < 1.5 * cut.estimated_area_margin_km2).all()

    grown = assess(placed(first), labelled(stratified_sample(placed(half)), truth), names=NAMES)
    assert grown.classes.estimated_area_km2.sum() == pytest.approx(true_km2.sum())
    assert any("stand for 1.35 km² of the map's 3" in note for note in grown.notes)


def test_what_a_reader_is_warned_of(land):
    truth, first, _ = land

    def warnings_for(per_class, dropped="", **options):
        points = labelled(stratified_sample(placed(first), per_class), truth)
        notes = assess(placed(first), points[points.stratum != dropped], **options).notes
        assert any("only if the points were placed at random" in note for note in notes)
        return " ".join(note for note in notes if note.startswith("Warning"))

    even = {0: 230, 1: 130, 2: 40}
    assert not warnings_for(even, names=NAMES)
    assert "also named the clusters" in warnings_for(even)
    assert "shares are far from the map's" in warnings_for(50, names=NAMES)
    assert "too few points lie in the stratum 2 (5)" in warnings_for({2: 5}, names=NAMES)


def test_a_class_with_one_point_or_none_is_not_taken_for_certain():
    labels = placed(np.repeat([0, 1, 2], [500, 400, 100]).reshape(20, 50))
    points = points_at(labels, [*range(30), 600], ["crops"] * 30 + ["forest"])
    report = assess(labels, points, names=NAMES, crs=CRS)
    assert report.weighted_accuracy_margin == pytest.approx(1.96 * 0.5 * 4 / 9)
    assert report.classes.estimated_area_km2.sum() == pytest.approx(0.09)
    assert any("no point lies in the stratum water" in note for note in report.notes)


def test_polygons_get_no_intervals():
    report = assess(write_map()[0], write_shapes("p.gpkg", *plots()), field="cover")
    assert (report.weighted_accuracy, report.quote) == (None, "held_out_accuracy")
    assert "estimated_area_km2" not in report.classes
