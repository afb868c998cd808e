"""Shapes and rasters anywhere on the globe, against testing each pixel's centre."""

import numpy as np
import pyproj
import pytest
import shapely
from affine import Affine

from kexp_dask.geo.grid import Grid
from kexp_dask.geo.resampling import covering_grid, read_onto
from kexp_dask.geo.shapes import Shapes

DEGREES = "EPSG:4326"
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +datum=WGS84"
WORLDS = ["ESRI:54009", "ESRI:54008", "ESRI:54030", "EPSG:8857", "EPSG:6933", "ESRI:54052"]
WORLDS += ["+proj=geos +h=35785831 +lon_0=140 +datum=WGS84", "+proj=moll +lon_0=150 +datum=WGS84"]
WORLDS += ["+proj=ortho +lat_0=50 +lon_0=-170 +R=6371000", "EPSG:6931", "EPSG:3832"]


def moved(source, target, x, y):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def somewhere(rng):
    """With the poles, 180° and Greenwich far likelier than their share."""
    lon = rng.choice([rng.uniform(-180, 180), 180, -179.99, 0])
    return lon, rng.choice([*rng.uniform(-85, 85, 3), 90, -90, rng.uniform(88, 90)])


def scene_at(rng, lon, lat):
    shape = tuple(int(size) for size in rng.integers(20, 150, 2))
    metres = 10 ** rng.uniform(0, 4.3)
    options = [DEGREES, "0 to 360", f"+proj=laea +lat_0={lat} +lon_0={lon} +datum=WGS84", ROTATED]
    if abs(lat) < 80:
        options += [f"EPSG:{32601 + int((lon + 180) // 6) % 60}"] * 2 + ["EPSG:3857", "ESRI:54008"]
    else:
        options += ["EPSG:3413" if lat > 0 else "EPSG:3031"] * 3
    crs = str(rng.choice(options))
    x, y = (lon % 360, lat) if crs == "0 to 360" else moved(DEGREES, crs, lon, lat)
    crs = DEGREES if crs == "0 to 360" else crs
    size = metres / 111_000 if pyproj.CRS(crs).is_geographic else metres
    if crs == DEGREES:
        y = np.clip(y, -90 + size * shape[0], 90 - size * shape[0])
    turn = Affine.rotation(rng.uniform(0, 360) if rng.random() < 0.2 else 0)
    corner = Affine.translation(*-rng.uniform(0.2, 0.8, 2) * shape[::-1])
    transform = Affine.translation(x, y) @ Affine.scale(size, -size) @ turn @ corner
    return Grid(shape, crs, transform), metres * max(shape)


def star(rng, x, y, width, height):
    angles = np.sort(rng.uniform(0, 2 * np.pi, rng.integers(3, 12)))
    reach = rng.uniform(0.3, 1, len(angles))
    ring = np.column_stack(
        [x + width * reach * np.cos(angles), y + height * reach * np.sin(angles)]
    )
    shape = shapely.buffer(shapely.Polygon(ring), 0)
    hole = shapely.box(x - width / 9, y - height / 7, x + width / 8, y + height / 10)
    return shape.difference(hole) if rng.random() < 0.5 else shape


def shapes_in_degrees(rng, lon, lat, metres):
    """Some of the scene's size, some of a continent's, and caps; written in any convention."""
    high = metres / 111_000
    wide = min(high / max(np.cos(np.radians(lat)), 1e-3), 80)
    near = lon + rng.normal(0, wide / 2, 3), lat + rng.normal(0, high / 2, 3)
    shapes = [star(rng, x, y, wide, high) for x, y in zip(*near, strict=True)]
    shapes += [star(rng, *somewhere(rng), 50, 40), star(rng, lon - 180, -lat, 30, 30)]
    shapes += [shapely.box(-180, 90 - rng.uniform(0, high / 3), 180, 90)]
    shapes += [shapely.box(-180, -90, 180, -90 + rng.uniform(0, high / 3))]
    west = rng.choice([-180, 0, None])
    if west is None:
        return shapely.intersection(shapes, shapely.box(-900, -90, 900, 90))
    turns = [shapely.transform(shapes, np.array([by, 0]).__add__) for by in (-360, 0, 360)]
    return shapely.intersection(np.concatenate(turns), shapely.box(west, -90, west + 360, 90))


def centres(grid, crs, nudge=(0, 0)):
    """In another CRS, with NaN for those that are off the globe."""
    rows, columns = np.indices(grid.shape) + 0.5
    x, y = grid.transform @ (columns + nudge[0], rows + nudge[1])
    lon, lat = moved(grid.crs, DEGREES, x, y)
    with np.errstate(invalid="ignore"):
        back = moved(DEGREES, grid.crs, lon, lat)
        turn = {DEGREES: 360, ROTATED: 360, "EPSG:3857": 2 * np.pi * 6378137}.get(grid.crs, 1e9)
        missed = np.hypot((back[0] - x + turn / 2) % turn - turn / 2, back[1] - y)
    is_placed = (missed < (0.01 if turn == 360 else 1000)) & (np.abs(lat) <= 90)
    return np.where(is_placed, moved(DEGREES, crs, lon, lat), np.nan)


def assert_covers_the_centres(grid, geometries, crs):
    """Gives the share that is covered. Within a hundredth of a pixel of an edge, either will do."""
    answers = []
    for nudge in (0, 0), (0.01, 0.01), (-0.01, 0.01), (0.01, -0.01), (-0.01, -0.01):
        x, y = centres(grid, crs, nudge)
        turns = (-720, -360, 0, 360) if crs == DEGREES else (0,)
        inside = [shapely.intersects_xy(each, x + by, y) for each in geometries for by in turns]
        answers.append(np.any(inside, axis=0))
    laid = Shapes(np.array(geometries), crs, None, "shapes").in_pixels_of(grid)
    found = laid.covered(tuple(slice(0, size) for size in grid.shape))
    is_clear = (np.array(answers) == answers[0]).all(axis=0)
    assert is_clear.mean() > 0.9
    np.testing.assert_array_equal(found[is_clear], answers[0][is_clear])
    return found.mean()


@pytest.mark.parametrize("seed", range(4))
def test_shapes_in_degrees_on_any_scene(seed):
    rng, shares = np.random.default_rng(seed), []
    for _ in range(15):
        lon, lat = somewhere(rng)
        grid, metres = scene_at(rng, lon, lat)
        shapes = shapes_in_degrees(rng, lon, lat, metres)
        shares.append(assert_covers_the_centres(grid, shapes, DEGREES))
    assert sum(0 < share < 1 for share in shares) >= 5


@pytest.mark.parametrize("seed", range(3))
def test_shapes_in_a_projection_on_any_scene(seed):
    rng = np.random.default_rng(seed)
    for _ in range(15):
        lon, lat = somewhere(rng)
        grid, metres = scene_at(rng, lon, lat)
        crs = str(rng.choice(["EPSG:3413" if lat > 0 else "EPSG:3031", "EPSG:8857", "EPSG:6931"]))
        x, y = np.nan_to_num(moved(DEGREES, crs, lon, lat), posinf=0)
        shapes = [star(rng, x, y, metres, metres), star(rng, *rng.normal(0, 4e6, 2), 3e6, 3e6)]
        assert_covers_the_centres(grid, shapes, crs)


@pytest.mark.parametrize("crs", WORLDS)
def test_maps_of_the_whole_world(crs):
    rng = np.random.default_rng(0)
    grid = Grid((150, 280), crs, Affine(140_000, 0, -19.6e6, 0, -140_000, 10.5e6))
    grid = grid if crs not in ("EPSG:6933", "EPSG:3832") else grid.part(np.s_[25:125, 17:263])
    shapes = shapes_in_degrees(rng, 175, 10, 5e6)
    assert assert_covers_the_centres(grid, shapes, DEGREES) > 0


@pytest.mark.parametrize("west", [-180, 0])
@pytest.mark.parametrize("crs", ["EPSG:32660", "EPSG:3031", "EPSG:3857", "EPSG:27700"])
def test_projected_shapes_on_a_global_grid(crs, west):
    grid = Grid((181, 360), DEGREES, Affine(1, 0, west - 0.5, 0, -1, 90.5))
    shapes = [star(np.random.default_rng(1), 5e5, 4e5, 2e6, 3e6)]
    assert assert_covers_the_centres(grid, shapes, crs) > 0


@pytest.mark.parametrize("seed", range(3))
def test_points_fall_in_their_own_pixels_and_their_antipodes_in_none(seed):
    rng = np.random.default_rng(seed)
    for _ in range(20):
        grid, _ = scene_at(rng, *somewhere(rng))
        lon, lat = centres(grid, DEGREES)[:, ::7, ::7]
        lon = lon % 360 if rng.random() < 0.5 else (lon + 180) % 360 - 180
        points = shapely.points([lon, lon - 180], [lat, -lat])[:, np.isfinite(lon)].ravel()
        laid = Shapes(points, DEGREES, None, "points").in_pixels_of(grid)
        expected = np.zeros(grid.shape, bool)
        expected[::7, ::7] = np.isfinite(lon)
        found = laid.covered(tuple(slice(0, size) for size in grid.shape))
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("seed", range(3))
def test_a_global_raster_is_read_onto_any_scene(seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(1, 99, (1, 45, 90)).repeat(8, 1).repeat(8, 2).astype(float)
    for _ in range(20):
        west = rng.choice([-180, 0])
        world = Grid(values.shape[1:], DEGREES, Affine(0.5, 0, west, 0, -0.5, 90))
        grid, _ = scene_at(rng, *somewhere(rng))
        whole = tuple(slice(0, size) for size in grid.shape)
        (found,) = read_onto(
            grid, whole, world, lambda area: values[:, *area], np.array([np.nan]), "nearest"
        )
        lon, lat = centres(grid, DEGREES)
        row, column = np.nan_to_num([(90 - lat) * 2, (lon - west) % 360 * 2])
        assert not np.isnan(found[np.abs(lat) < 89.99]).any()
        # GDAL's warper interpolates, and strays by an eighth of a pixel, or more beside a pole.
        is_clear = (np.abs(row % 8 - 4) < 3.8) & (np.abs(column % 8 - 4) < 3.8)
        is_clear &= np.abs(lat) < 88.5
        expected = values[0, row[is_clear].astype(int), column[is_clear].astype(int)]
        np.testing.assert_array_equal(found[is_clear], expected)


def test_a_sliver_of_a_coarse_pixel_is_read():
    world = Grid((1, 2), DEGREES, Affine(180, 0, -180, 0, -180, 90))
    grid = Grid((1, 4), DEGREES, Affine(1e-4, 0, 180 - 2e-4, 0, -1e-4, 5))
    read, gap = lambda area: np.array([[[1.0, 2.0]]])[:, *area], np.array([np.nan])
    assert read_onto(grid, np.s_[0:1, 0:4], world, read, gap, "nearest").tolist() == [
        [[2, 2, 1, 1]]
    ]


@pytest.mark.parametrize(
    ("wests", "west", "width"),
    [
        ((179, -180), 179, 20),
        ((-180, 179), 179, 20),
        ((-179, 178, 179), 178, 40),
        ((359, 0), -1, 20),
        ((-1, 358), 358, 20),
        ((200, -159), 200, 20),
        ((10, 12), 10, 30),
        ((-100, 100), -100, 2010),
    ],
)
def test_a_mosaic_goes_the_short_way_round(wests, west, width):
    tiles = [Grid((10, 10), DEGREES, Affine(0.1, 0, each, 0, -0.1, 5)) for each in wests]
    grid = covering_grid(tiles, "finest")
    assert grid.shape == (10, width)
    assert grid.transform.c == pytest.approx(west)
