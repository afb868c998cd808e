import numpy as np
import pytest
import xarray as xr

import kexp_dask as kx
from kexp_dask.extremes import ExtremesKMeans, make_scenario, mode_mass
from kexp_dask.extremes.elbow import elbow_curve
from kexp_dask.io.write.palette import class_colors
from kexp_dask.plot import extremes as plot

pytest.importorskip("matplotlib")

Y = make_scenario("C", 720, random_state=0)[0]


def fitted(calendar):
    times = xr.date_range("2001-01-01", periods=720, calendar=calendar)
    cube = xr.DataArray(Y.reshape(5, 6, 720), {"time": times}, ("y", "x", "time"))
    return ExtremesKMeans(3, n_init=5, random_state=0).fit(cube.chunk(y=2))


def test_each_panel_has_its_members_and_its_centre(tmp_path):
    model = fitted("standard")
    curves, labels = model.features_["scedasis"].values, model.labels_.values
    figure = plot.scedasis(model)
    assert len(figure.axes) == 3
    for cluster, axis in enumerate(figure.axes):
        *members, centre = axis.lines
        np.testing.assert_array_equal([m.get_ydata() for m in members], curves[labels == cluster])
        np.testing.assert_array_equal(centre.get_ydata(), model.scedasis_[cluster])
        np.testing.assert_allclose(centre.get_color(), class_colors(3)[cluster] / 255)
    model.save(tmp_path / "model.json")
    loaded = kx.load(tmp_path / "model.json")
    assert [len(axis.lines) for axis in plot.scedasis(loaded).axes] == [1, 1, 1]
    with pytest.raises(TypeError, match="tail_features"):
        plot.mode_mass(loaded)


@pytest.mark.parametrize(
    ("calendar", "start"), [("standard", np.datetime64("2001-01-01")), ("360_day", 2001)]
)
def test_mode_mass_is_drawn_over_calendar_time(calendar, start):
    model = fitted(calendar)
    line = plot.mode_mass(model).axes[0].lines[0]
    assert line.get_xdata()[0] == start
    np.testing.assert_array_equal(line.get_ydata(), mode_mass(model.features_))


def test_elbow_has_a_line_for_each_alpha():
    curve = elbow_curve(Y, [1, 2], [0, 1], n_init=1, random_state=0)
    lines = plot.extremes_elbow(curve).axes[0].lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines], curve)
