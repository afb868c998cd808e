import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.path import Path
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import kexp_dask as kx
from kexp_dask import plot
from kexp_dask.engine.predictor import Predictor
from kexp_dask.io.write.palette import class_colors

METHODS = ["expectiles", "scaled", "fuzzy", "quantiles", "linex", "oriented"]


@pytest.fixture(scope="module")
def scene():
    return kx.datasets.make_scene((150, 260), 4, 3, random_state=0)[0].compute()


@pytest.fixture(scope="module")
def model(scene):
    return kx.fit(scene, 3, random_state=0)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    shifts = np.repeat([[0, 0, 0], [9, 0, 0], [0, 0, 9]], 200, axis=0)
    rows = (rng.gamma(2, size=(600, 3)) + shifts) * [1, 0.5, 3]
    return pd.DataFrame(rows, columns=["mass", "noise", "from $ to $_"])


def pixels_of(ax):
    return np.asarray(ax.images[0].get_array())


def classes_in(ax):
    """The labels that a class map shows."""
    rgba = pixels_of(ax)
    matches = (rgba[..., None, :3] == class_colors(10)).all(axis=-1)
    return np.where(rgba[..., 3] > 0, matches.argmax(axis=-1), -1)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_class_map_matches_the_geotiff(scene, model, tmp_path):
    kx.write_labels(model.labels_, tmp_path / "classes.tif", n_clusters=3)
    with rasterio.open(tmp_path / "classes.tif") as file:
        classes, colormap, bounds = file.read(1), file.colormap(1), file.bounds
        valid = file.read_masks(1) > 0
    left, right = plot.class_map(model, scene).axes

    expected = np.array([colormap[k] for k in range(3)])[classes[valid]]
    assert_array_equal(pixels_of(right)[valid], expected)
    for ax in (left, right):
        assert_array_equal(pixels_of(ax)[..., 3] > 0, valid)
        edges = (bounds.left, bounds.right, bounds.bottom, bounds.top)
        assert (*ax.get_xlim(), *ax.get_ylim()) == tuple(ax.images[0].get_extent()) == edges
    shares = model.counts_ / model.counts_.sum()
    assert legend_of(right) == [f"{k}: {share:.1%}" for k, share in enumerate(shares)]


def test_labels_may_come_from_the_geotiff(scene, model, tmp_path):
    kx.write_labels(model.labels_, tmp_path / "classes.tif", n_clusters=3)
    read_back = kx.open_data(tmp_path / "classes.tif")
    assert_array_equal(classes_in(plot.class_map(model, scene, read_back).axes[1]), model.labels_)


def test_chosen_bands_are_stretched_over_the_valid_pixels(scene, model):
    ax = plot.class_map(model, scene, rgb=[4, "1", 2]).axes[0]
    valid = model.labels_.values >= 0
    for channel, band in enumerate([4, 1, 2]):
        order = np.argsort(scene.sel(band=band).values[valid])
        levels = pixels_of(ax)[valid, channel][order].astype(int)
        assert np.all(np.diff(levels) >= 0)
        assert_allclose([np.mean(levels == 0), np.mean(levels == 255)], 0.02, atol=0.005)


def test_a_photograph_keeps_its_colours_and_is_upright():
    photograph = np.random.default_rng(0).integers(50, 99, (9, 12, 3), dtype=np.uint8)
    ax = plot.class_map(kx.fit(photograph, 2, random_state=0), photograph).axes[0]
    assert_array_equal(pixels_of(ax)[..., :3], photograph)
    assert ax.get_ylim() == (8.5, -0.5)


def test_a_large_scene_is_thinned_before_it_is_labelled(model, monkeypatch):
    large, _ = kx.datasets.make_scene((90, 2700), 4, 3, chunks=500, random_state=0)
    expected = model.predict(large)[1::3, 1::3]
    labelled, label = [], Predictor.labels
    monkeypatch.setattr(
        Predictor, "labels", lambda self, rows: labelled.append(rows.n_rows) or label(self, rows)
    )
    ax = plot.class_map(model, large).axes[1]
    assert_array_equal(classes_in(ax), expected)
    assert labelled == [30 * 900]
    assert ax.get_xlim() == (400_000, 427_000)


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        (slice(40, 70), slice(1500, 1540)),
        (slice(2, 4), slice(2, 4)),
        (slice(89, 90), slice(0, 900)),
    ],
    ids=["a field", "between the thinned pixels", "along an edge"],
)
@pytest.mark.parametrize("dims", [("band", "y", "x"), ("x", "band", "y")])
def test_the_area_with_data_is_shown_pixel_for_pixel(model, rows, columns, dims):
    values = np.full((4, 90, 2700), np.nan)
    field = values[:, rows, columns]
    truth = np.random.default_rng(0).integers(3, size=field.shape[1:])
    field[:] = np.moveaxis(model.cluster_centers_[truth], -1, 0)
    X = xr.DataArray(values, dims=("band", "y", "x")).transpose(*dims).chunk(500)
    ax = plot.class_map(model, X).axes[1]
    shown = classes_in(ax)
    left, top = (int(each + 0.5) for each in (ax.get_xlim()[0], ax.get_ylim()[1]))
    assert_array_equal(np.argwhere(shown >= 0)[0], (rows.start - top, columns.start - left))
    assert_array_equal(shown[shown >= 0], truth.ravel())
    assert shown.shape[1] <= 1.05 * truth.shape[1] + 2


def test_an_assessment_shows_the_area_with_data(model):
    labels = model.labels_.copy(data=np.full(model.labels_.shape, -1))
    labels[50:70, 100:130] = 0
    names = pd.DataFrame({"cluster": [0], "name": ["field"]})
    ax = plot.assessment(kx.metrics.assess(labels, names=names)).axes[0]
    assert pixels_of(ax).shape[:2] == (22, 32)
    assert np.mean(ax.get_xlim()) == labels.x[100:130].mean()


def test_a_scene_without_data_is_blank(scene, model):
    assert (classes_in(plot.class_map(model, scene[:, :2, :2]).axes[1]) == -1).all()


def test_a_time_step_of_a_cube_in_any_order_is_drawn_north_up(scene, model):
    dates = pd.date_range("2024-01-01", periods=2, name="time")
    cube = xr.concat([scene.copy(data=scene.values[:, ::-1]), scene], dates)
    cube = cube.isel(y=slice(None, None, -1)).transpose("x", "band", "time", "y")
    ax = plot.class_map(model, cube, time=-1).axes[1]
    assert_array_equal(classes_in(ax), model.labels_[::-1])
    # The array's first row is the southernmost, and is drawn at the lower limit.
    assert ax.images[0].get_extent()[3] == ax.get_ylim()[0] == 4_998_500
    assert ax.get_title() == "Classes, 2024-01-02"


def test_uneven_coordinates_are_kept(scene, model):
    uneven = scene[:, -3:, -3:].assign_coords(x=[0.0, 2.0, 10.0])
    mesh = plot.class_map(model, uneven).axes[1].collections[0]
    assert mesh.get_coordinates()[0, :, 0].tolist() == [-1, 1, 6, 14]


def test_a_real_cube_has_degrees_in_their_true_proportion(data_dir):
    path = data_dir / "bcsd_obs_1999.nc"
    model = kx.fit(path, 3, random_state=0)
    left, right = plot.class_map(model, path, time=6).axes
    assert_array_equal(classes_in(right), model.labels_[6])
    assert (left.get_xlabel(), left.get_ylabel()) == ("longitude (°)", "latitude (°)")
    assert left.get_aspect() == pytest.approx(1 / np.cos(np.radians(35)), rel=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_signatures_show_centres_members_and_asymmetry(table, method):
    model = kx.fit(table, 3, method, random_state=0)
    upper, lower = plot.signatures(model, table).axes
    assert_array_equal([line.get_ydata() for line in upper.lines], model.cluster_centers_)
    for k, shading in enumerate(upper.collections):
        x, y = shading.get_paths()[0].vertices.T
        assert_allclose(np.unique(y[x == 0]), table.mass[model.labels_ == k].quantile([0.1, 0.9]))
    expected = getattr(model, "tau_", getattr(model, "theta_", [0.5] * 3))
    assert_array_equal(pixels_of(lower), np.atleast_2d(expected))


@pytest.mark.parametrize("method", METHODS)
def test_a_contour_has_one_loss_and_holds_most_members(table, method):
    model = kx.fit(table, 3, method, random_state=0)
    (ax,) = plot.scatter(model, table, ["from $ to $_", 1]).axes
    assert len(ax.lines) == 3
    for k, line in enumerate(ax.lines):
        rows = np.tile(model.cluster_centers_[k], (len(line.get_xydata()) + 1, 1))
        rows[1:, [2, 0]] = line.get_xydata()
        losses = model.transform(rows)[:, k]
        rises = losses[1:] - losses[0]
        assert_allclose(rises, rises.mean(), rtol=0.01)
        members = table.to_numpy()[model.labels_ == k][:, [2, 0]]
        inside = Path(line.get_xydata()).contains_points(members)
        assert inside.mean() == pytest.approx(0.8, abs=0.02)


def test_scatter_samples_valid_rows_in_the_features_that_tell(table):
    rows = table.to_numpy(copy=True)
    rows[::2, 1] = -1
    bands_first = da.from_array(rows.T, chunks=(3, 100))
    model = kx.fit(bands_first, 3, nodata=-1, feature_dim=0, random_state=0)
    (ax,) = plot.scatter(model, bands_first, sample_size=50).axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("feature 1", "feature 3")
    label_at = dict(zip(map(tuple, rows[:, [0, 2]]), model.labels_.compute(), strict=True))
    labels = [label_at[tuple(place)] for place in ax.collections[0].get_offsets().data]
    assert len(labels) == 50
    assert min(labels) >= 0
    assert_allclose(ax.collections[0].get_facecolors()[:, :3] * 255, class_colors(3)[labels])


def test_a_contour_without_end_leaves_the_points_in_view(table):
    model = kx.fit(table, 2, "linex", weighting="power", beta=1, random_state=0)
    pair = table.columns[np.argsort(model.feature_weights_)[[0, -1]]]
    (ax,) = plot.scatter(model, table, list(pair)).axes
    assert 1 < np.ptp(ax.get_xlim()) / np.ptp(table[pair[0]]) < 1.6


def test_ternary_places_are_the_memberships(table):
    model = kx.fit(table, 3, "fuzzy", random_state=0)
    x, y = plot.ternary(model, table).axes[0].collections[0].get_offsets().data.T
    top = y / np.sin(np.pi / 3)
    shares = np.transpose([1 - x - top / 2, x - top / 2, top])
    assert_allclose(np.sort(shares, 0), np.sort(model.predict_proba(table), 0), atol=1e-9)


@pytest.mark.parametrize("tol", [1e-4, 0])
def test_convergence_ends_at_the_inertia(table, tol):
    model = kx.fit(table, 3, tau=0.5, tol=tol, sample_size=100, random_state=0)
    axes = Figure().subplots(2)
    assert plot.convergence(model, ax=axes) is axes[0].figure
    on_sample, on_all = (line.get_xydata() for line in axes[0].lines)
    assert on_all[:, 0].tolist() == [len(on_sample) + 1 + n for n in range(model.n_iter_)]
    assert on_all[-1, 1] == pytest.approx(model.inertia_ / len(table))
    low, high = axes[1].get_ylim()
    assert low <= axes[1].lines[1].get_ydata()[-1] <= max(tol, 1e-20) <= high


def test_selection_marks_the_recommended_k(table):
    found = kx.selection.select_k(table, range(1, 6), scale="standard", random_state=0)
    columns = ["objective", "silhouette", "davies_bouldin"]
    for ax, column in zip(plot.selection(found).axes, columns, strict=True):
        curve, mark = ax.lines
        assert_array_equal(curve.get_xydata(), found.table[column].reset_index())
        assert mark.get_xdata()[0] == found.recommended


def test_overview_draws_given_labels(scene, model, table):
    swapped = model.labels_.where(model.labels_ < 0, 2 - model.labels_)
    figure = plot.overview(model, scene, swapped.T.chunk(64))
    assert_array_equal(classes_in(figure.axes[1]), swapped)

    figure = plot.overview(kx.fit(table, 2, random_state=0), table, np.repeat([-1, 0, 1, 1], 150))
    (scatter,) = (ax for ax in figure.axes if ax.get_legend())
    assert legend_of(scatter) == ["0: 33.3%", "1: 66.7%"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("shape", "n_clusters"), [((50, 1), 1), ((1, 40, 1), 2), ((20, 20, 210), 40)]
)
def test_overview_fits_its_figure_at_the_extremes(shape, n_clusters):
    X = np.random.default_rng(0).random(shape)
    model = kx.fit(X, n_clusters, tau=0.5, feature_dim=-1, n_init=1, random_state=0)
    figure = plot.overview(model, X)
    figure.draw_without_rendering()
    (legend,) = (ax.get_legend() for ax in figure.axes if ax.get_legend())
    assert len(legend.get_texts()) == min(n_clusters, 32)
    assert figure.bbox.contains(*legend.get_window_extent().max - 1)


def test_save_writes_whole_files_or_none(table, tmp_path):
    figure, path = plot.scatter(kx.fit(table, 2, random_state=0), table), tmp_path / "plot.png"
    plot.save(figure, path)
    with Image.open(path) as picture:
        assert picture.format == "PNG"
    before = path.read_bytes()
    figure.suptitle(r"$\nonsense$")
    with pytest.raises(ValueError, match="nonsense"):
        plot.save(figure, path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_figures_belong_to_no_window(model):
    assert plot.convergence(model).canvas.manager is None


def test_a_missing_matplotlib_names_the_extra(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        plot.signatures(model)


def test_bad_input(scene, model):
    rows = scene.values.reshape(4, -1).T
    for call, message in [
        (lambda: plot.class_map(model, rows), "table and not a scene"),
        (lambda: plot.class_map(model, scene, rgb=[1, 2]), "rgb must be three"),
        (lambda: plot.class_map(model, scene, rgb=[0, 1, 2]), "from 1 to 4"),
        (lambda: plot.class_map(model, scene, time=1), "X has none"),
        (lambda: plot.class_map(model, scene.expand_dims(t=2), time=2), "t of length 2"),
        (lambda: plot.class_map(model, scene, np.zeros((2, 2))), "labels must cover"),
        (lambda: plot.class_map(model, scene, model.labels_ + 1), "from -1 to 2, got 3"),
        (lambda: plot.class_map(model, scene, ax=Figure().subplots()), "ax must be 2"),
        (lambda: plot.scatter(model, scene, [1]), "features must be two"),
        (lambda: plot.scatter(model, scene[:, :2, :2]), "no valid rows"),
        (lambda: plot.signatures(model, standardize=True), "needs X"),
        (lambda: plot.ternary(model, scene), "needs a FuzzyKExpectiles"),
        (lambda: plot.convergence(kx.KExpectiles()), "not fitted"),
        (lambda: plot.save(Figure(), "plot.doc"), "plot.doc"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
