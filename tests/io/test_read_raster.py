import pickle

import numpy as np
import pytest
import rasterio
import rioxarray
from affine import Affine
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps
from rasterio.enums import ColorInterp

from kexp_dask.inputs.scenes.file_names import names_of_files
from kexp_dask.io import lazy, open_data, pixel_area
from tests.io.scenes import TRANSFORM, cut_short, missing, random_scene, write_tiff

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("name", ["RGB.byte.tif", "RGBA.byte.tif", "L7_ETMs.tif", "cog_scale.tif"])
def test_public_rasters_read_as_rasterio_reads_them(data_dir, name):
    array = open_data(data_dir / name)
    with rasterio.open(data_dir / name) as dataset:
        numbers = [i for i in dataset.indexes if dataset.colorinterp[i - 1] != ColorInterp.alpha]
        expected = dataset.read(numbers, masked=True)
        assert array.rio.crs == dataset.crs
        assert_array_equal(array.coords.get("scale_factor", 1), dataset.scales)
        assert_array_equal(array.coords.get("add_offset", 0), dataset.offsets)
    assert array["band"].values.tolist() == numbers
    assert_array_equal(array.values, expected.data, strict=True)
    assert_array_equal(missing(array), np.ma.getmaskarray(expected).any(axis=0))


def test_chunks_are_whole_tiles_with_all_bands(tmp_path, monkeypatch):
    monkeypatch.setattr(lazy, "CHUNK_BYTES", 8000)
    values = random_scene()
    path = write_tiff(tmp_path / "a.tif", values, tiled=True, blockxsize=32, blockysize=16)
    array = pickle.loads(pickle.dumps(open_data(path)))
    assert array.data.chunksize == (3, 16, 64)
    assert len(array.data.dask) == array.data.npartitions
    assert array.name is None
    assert_array_equal(array, values)
    assert_array_equal(array[1, 5:40:3, -7:], values[1, 5:40:3, -7:])
    assert pixel_area(array) == pytest.approx(10.1**2)


def test_coordinates_are_those_of_rioxarray(tmp_path):
    path = write_tiff(tmp_path / "a.tif", random_scene((1, 7, 9)))
    with rioxarray.open_rasterio(path) as expected:
        for name in ("band", "y", "x"):
            assert_array_equal(open_data(path)[name], expected[name])


@pytest.mark.parametrize(
    ("crs", "area"), [("EPSG:2263", (10.1 * 1200 / 3937) ** 2), ("EPSG:4326", None)]
)
def test_pixel_area_in_feet_and_degrees(tmp_path, crs, area):
    path = write_tiff(tmp_path / "a.tif", random_scene(), crs=crs)
    assert pixel_area(open_data(path)) == pytest.approx(area)


def test_areas_in_web_mercator_come_with_a_warning(tmp_path):
    # At 60 degrees north, Mercator stretches both directions by 1 / cos(60) = 2.
    north = 6_378_137 * np.log(np.tan(np.radians(75)))
    grid = {"crs": "EPSG:3857", "transform": Affine(10, 0, 0, 0, -10, north)}
    array = open_data(write_tiff(tmp_path / "a.tif", random_scene(), **grid))
    with pytest.warns(UserWarning, match="4.00 times"):
        assert pixel_area(array) == 100


def test_bands_by_number_and_description(tmp_path):
    values = random_scene()
    path = write_tiff(tmp_path / "a.tif", values, metadata={"descriptions": ("red", "nir", "swir")})
    array = open_data(path, bands=["NIR", "3", 1])
    assert array["band"].values.tolist() == [2, 3, 1]
    assert_array_equal(array, values[[1, 2, 0]])
    for bad in (0, 4, "blue"):
        with pytest.raises(ValueError, match="1 to 3, or one of: red, nir, swir"):
            open_data(path, bands=[bad])
    with pytest.raises(ValueError, match="each once"):
        open_data(path, bands=[1, "red"])
    with pytest.raises(ValueError, match="takes no columns"):
        open_data(path, columns=["red"])


def test_internal_mask_and_nodata_both_count(tmp_path):
    values = random_scene(dtype="float32")
    values[1, :3] = -9999.9
    mask = values[0] > 50
    array = open_data(write_tiff(tmp_path / "a.tif", values, mask, nodata=-9999.9))
    mask[:3] = False
    assert_array_equal(missing(array), ~mask)


def test_alpha_after_many_bands_is_a_mask(tmp_path):
    values = random_scene((6, 20, 30), high=3)
    colors = [ColorInterp.gray, *[ColorInterp.undefined] * 4, ColorInterp.alpha]
    path = write_tiff(tmp_path / "a.tif", values, metadata={"colorinterp": colors})
    assert_array_equal(open_data(path), values[:5])
    assert_array_equal(missing(open_data(path)), values[5] == 0)
    assert_array_equal(open_data(path, bands=[1, 6]), values[[0, 5]])
    assert not missing(open_data(path, bands=[1, 6])).any()


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        (["LC08_L2SP_2020_SR_B2.TIF", "LC08_L2SP_2020_ST_B10.TIF"], ["B2", "B10"]),
        (["T33_2020_B02_10m.jp2", "T33_2020_B8A_20m.jp2"], ["B02", "B8A"]),
        (["2020_swir1_v2.tif", "2020_swir2_v2.tif"], ["swir1", "swir2"]),
        (["may_B2.tif", "june_B2.tif"], ["may", "june"]),
        (["x/red/a.tif", "x/nir/a.tif"], ["red", "nir"]),
    ],
)
def test_file_names_give_band_names_that_outlast_the_scene(paths, names):
    assert names_of_files(paths) == names


def test_one_file_per_band(tmp_path):
    values = random_scene()
    paths = [
        write_tiff(tmp_path / "s_B2.TIF", values[:1].astype("uint8"), nodata=7),
        write_tiff(tmp_path / "s_B3.TIF", values[1:2], tiled=True),
        write_tiff(tmp_path / "s_B8.TIF", values[2:, :9]),
    ]
    array = open_data(paths, bands=["B2", "B3"])
    assert array["band"].values.tolist() == ["B2", "B3"]
    assert_array_equal(array["nodata"], [7, np.nan])
    assert_array_equal(array.values, values[:2], strict=True)
    with pytest.raises(
        ValueError, match=r"s_B8.TIF is not on the grid.*9 x 90 pixels, not 70 x 90"
    ):
        open_data(paths)
    with pytest.raises(ValueError, match="twice"):
        open_data([paths[0], paths[0]])


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"crs": "EPSG:32634"}, "CRS is EPSG:32634, not EPSG:32633"),
        ({"transform": TRANSFORM @ Affine.translation(0.5, 0)}, "origin"),
        ({"transform": TRANSFORM @ Affine.scale(2)}, "pixel size"),
    ],
)
def test_other_grids_are_refused(tmp_path, change, difference):
    values = random_scene()[:1]
    paths = [
        write_tiff(tmp_path / "a.tif", values),
        write_tiff(tmp_path / "b.tif", values, **change),
    ]
    with pytest.raises(ValueError, match=rf"b\.tif is not on the grid.*{difference}"):
        open_data(paths)


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        ("RGB", {}),
        ("RGBA", {}),
        ("L", {}),
        ("LA", {}),
        ("P", {}),
        ("P", {"transparency": 0}),
        ("RGB", {"transparency": (0, 100, 0)}),
    ],
)
def test_png_reads_as_pillow_shows_it(tmp_path, mode, options):
    image = Image.fromarray(random_scene((30, 40, 4), "uint8", high=3) * 100)
    image = image.convert(mode) if "A" in mode else image.convert("RGB").convert(mode)
    image.save(tmp_path / "a.png", **options)
    with Image.open(tmp_path / "a.png") as saved:
        *colors, alpha = np.moveaxis(np.array(saved.convert("LA" if "L" in mode else "RGBA")), 2, 0)
    array = open_data(tmp_path / "a.png")
    assert_array_equal(array.values, np.array(colors), strict=True)
    assert_array_equal(missing(array), alpha == 0)


def test_jpeg_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.linear_gradient("L").resize((48, 32)).convert("RGB").save(tmp_path / "a.jpg", exif=exif)
    with Image.open(tmp_path / "a.jpg") as saved:
        upright = np.array(ImageOps.exif_transpose(saved), dtype=float)
    # Two JPEG decoders may round differently.
    np.testing.assert_allclose(open_data(tmp_path / "a.jpg"), np.moveaxis(upright, 2, 0), atol=2)


@pytest.mark.parametrize("compress", ["none", "deflate"])
@pytest.mark.parametrize("fraction", [0.001, 0.6, 0.99])
def test_truncated_geotiff_is_an_error(tmp_path, compress, fraction):
    cut_short(path := write_tiff(tmp_path / "a.tif", random_scene(), compress=compress), fraction)
    with pytest.raises(OSError, match=r"Cannot read .*a\.tif"):
        open_data(path).compute()


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_truncated_picture_is_an_error(tmp_path, name):
    Image.fromarray(random_scene((90, 90, 3), "uint8")).save(tmp_path / name)
    cut_short(tmp_path / name)
    with pytest.raises(OSError, match=name):
        open_data(tmp_path / name).compute()


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.nc", "a.npy", "a.npz", "a.zarr", "a.xyz1"])
def test_absent_empty_and_foreign_files_are_named(tmp_path, name):
    with pytest.raises(OSError, match=name):
        open_data(tmp_path / name)
    for content in (b"", b"not what its name says"):
        (tmp_path / name).write_bytes(content)
        with pytest.raises((OSError, ValueError), match=name):
            open_data(tmp_path / name)
