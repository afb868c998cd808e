"""Which loose files are one scene, which band each is, and which of them mark clouds."""

import itertools
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import rasterio
from affine import Affine
from numpy.testing import assert_array_equal

import kexp_dask as kx
from tests.products.deliveries import CORNER, write

SIDE = 4
RAMP = np.arange(SIDE**2, dtype="i2").reshape(SIDE, SIDE)
L8, L7 = (f"L{s}_L2SP_193024_2020060{d}_20200824_02_T1" for s, d in (("C08", 1), ("E07", 9)))
L30, S30 = "HLS.L30.T33SVV.2023150T094000.v2.0", "HLS.S30.T33SVV.2023152T095031.v2.0"


def file(name, level, tile=0, n_bands=1, described=()):
    values = level if np.ndim(level) else np.stack([RAMP + level + n for n in range(n_bands)])
    path = write(name, values, CORNER @ Affine.translation(SIDE * tile, 0))
    if described:
        with rasterio.open(path, "r+") as opened:
            opened.descriptions = described
    return path


def levels(cube):
    """The first value of each feature, in each tile."""
    return dict(zip(map(str, cube.band.values), cube.values[:, 0, ::SIDE].tolist(), strict=True))


def grid_of_files(template, bands, dates):
    """Band b at date d starts at 100·b + 10·d."""
    pairs = itertools.product(enumerate(bands), enumerate(dates))
    return [file(template.format(b, d), 100 * i + 10 * j) for (i, b), (j, d) in pairs]


@pytest.mark.parametrize(
    ("template", "bands", "dates"),
    [
        ("S2_33SVV_{}_{}.tif", ["NDVI", "NDWI"], ["2019-03-01", "2020-05-02", "2021-07-03"]),
        ("{}{}.tif", ["evi", "nbr"], ["20210301", "20210501", "20210701"]),
        ("{}/{}.tif", ["red", "nir"], ["a", "b", "c"]),
        ("{1}/{0}.tif", ["VV", "VH"], ["may", "june", "july"]),
        ("{1}_{0}.tif", ["nir", "red edge"], ["a", "b", "c"]),
        ("ndvi_{}_{}.tif", ["min", "max"], ["2019", "2020", "2021"]),
    ],
)
def test_known_words_tell_bands_from_dates(template, bands, dates):
    paths = grid_of_files(template, bands, dates)
    assert levels(kx.open_data(paths, join="median")) == {bands[0]: [10], bands[1]: [110]}
    assert list(levels(kx.open_data(paths, join="stack"))) == [
        f"{band}:{date}" for date in dates for band in bands
    ]


def test_descriptions_tell_bands_from_dates():
    paths = [
        file(f"{word}_{run}.tif", level + 10 * n, described=[word.title()])
        for word, level in (("clay", 0), ("sand", 100))
        for n, run in enumerate(("first", "second", "third"))
    ]
    assert levels(kx.open_data(paths, join="median")) == {"clay": [10], "sand": [110]}


@pytest.mark.parametrize("dates", [["2020_01", "2020_02", "2020_03"], ["jan", "feb", "mar"]])
def test_unknown_words_that_recur_on_each_date_are_bands_by_a_guess(dates):
    paths = grid_of_files("{}_{}.tif", ["tmin", "tmax"], dates)
    with pytest.warns(match="tmax, tmin, which are taken for bands. That is a guess"):
        assert levels(kx.open_data(paths, join="median")) == {"tmin": [10], "tmax": [110]}
    with pytest.warns(match="guess"), pytest.raises(ValueError, match="Choose some that all have"):
        kx.open_data(paths[:-1], join="median")


@pytest.mark.parametrize(
    ("template", "bands", "dates", "pattern"),
    [
        ("x_{}_{}.tif", ["clay", "sand"], ["one", "two", "three"], "*_{band}_{scene}.tif"),
        ("{1}_{0}.tif", ["1", "2"], ["2020-01-01", "2020-02-01", "2020-03-01"], "*_{band}.tif"),
        ("{1}/{0}.tif", ["clay", "sand"], ["one", "two", "three"], "{scene}/*.tif"),
    ],
)
def test_an_ambiguous_grouping_is_refused_until_it_is_stated(template, bands, dates, pattern):
    paths = grid_of_files(template, bands, dates)
    with pytest.raises(ValueError, match="file_pattern"):
        kx.open_data(paths, join="median")
    cube = kx.open_data(paths, join="median", file_pattern=pattern)
    assert levels(cube) == {bands[0]: [10], bands[1]: [110]}
    model = kx.fit(cube, 2, random_state=0)
    model.save("model.json")
    assert_array_equal(kx.load("model.json").predict(paths), model.labels_)


@pytest.mark.parametrize(
    ("template", "bands", "dates"),
    [
        ("wc2.1_10m_{}_{}.tif", ["prec", "tmax"], ["01", "02", "03"]),
        ("{}{}.tif", ["prec", "tmax"], ["1", "2", "3"]),
        ("{}_{}_mean.tif", ["clay", "sand"], ["0-5cm", "5-15cm", "15-30cm"]),
        ("{}_{}.tif", ["ndvi", "rain"], ["t1", "t2", "t3"]),
    ],
)
def test_what_a_median_must_refuse_a_stack_keeps_apart(template, bands, dates):
    paths = grid_of_files(template, bands, dates)
    with pytest.raises(ValueError, match="file_pattern"):
        kx.open_data(paths, join="median")
    stack = kx.open_data(paths, join="stack")
    assert list(levels(stack).values()) == [[0], [10], [20], [100], [110], [120]]


@pytest.mark.parametrize(
    ("names", "warning"),
    [
        ("chirps.2020.01.1 chirps.2020.01.2 chirps.2020.02.1 chirps.2020.02.2", None),
        ("t_2020-01-01T00 t_2020-01-01T12 t_2020-01-02T00 t_2020-01-02T12", None),
        ("MOD11A1_2020001 MOD11A1_2020002 MYD11A1_2020001 MYD11A1_2020002", None),
        ("t_20200101_00 t_20200101_12 t_20200102_00 t_20200102_12", "00, 12, which .* guess"),
        ("pr_01_2018 pr_01_2019 pr_02_2018 pr_02_2019", "01, 02, which .* guess"),
        ("clay loam sand silt", "clay, loam, sand, silt, which are taken for scenes"),
        ("rain_2018 temp_2019 rain_2020 temp_2021", "rain, temp, which are taken for scenes"),
    ],
)
def test_lone_bands_are_scenes_and_any_guess_is_told(names, warning):
    paths = [file(f"{name}.tif", 10 * n) for n, name in enumerate(names.split())]
    with pytest.warns(match=warning) if warning else nullcontext():
        assert levels(kx.open_data(paths, join="median")) == {"1": [15]}


@pytest.mark.parametrize("names", ["east west", "t_1999_5600 t_2000_5600"])
def test_a_stack_of_undated_tiles_gets_a_warning(names):
    with pytest.warns(match="stacked as a date of its own"):
        kx.open_data(
            [file(f"{name}.tif", 0, n) for n, name in enumerate(names.split())], join="stack"
        )


def test_sentinel_1s_measurements_are_named_by_their_polarisation():
    paths = [
        file(f"s1a-iw-grd-{band}-2024050{day}t17101{day}-03281{day}-00{n}.tiff", 100 * n + day)
        for day in (1, 3)
        for n, band in enumerate(("vv", "vh"), 1)
    ]
    assert levels(kx.open_data(paths, join="median")) == {"vv": [102], "vh": [202]}


def test_a_date_that_has_only_one_band_can_give_that():
    paths = grid_of_files("{1}_{0}.tif", ["B3", "B4"], ["2019", "2020", "2021"])[:-1]
    with pytest.raises(ValueError, match="2021 has the bands B3, but"):
        kx.open_data(paths, join="median")
    assert levels(kx.open_data(paths, join="median", bands=["B3"])) == {"B3": [10]}


def test_descriptions_may_hold_the_date():
    paths = [file(f"{n}.tif", 2 * n, described=[f"NDVI_2024-05-0{n}"]) for n in (1, 2)]
    assert levels(kx.open_data(paths, join="median")) == {"1": [3]}
    with pytest.raises(ValueError, match="NDWI"):
        kx.open_data([*paths, file("3.tif", 0, described=["NDWI_2024-05-03"])], join="median")


def test_a_stack_from_release_2_has_a_date_for_each_index():
    values = np.random.default_rng(0).random((4, SIDE, SIDE))
    paths, later = (
        [file(f"{a}_{b}.tif", values[n]) for n, (a, b) in enumerate(itertools.product(*names))]
        for names in ((("EVI", "NDVI"), (year, year + 1)) for year in (2019, 2021))
    )
    older = kx.open_data(paths, join="stack", file_pattern="{scene}.tif")
    assert list(levels(older)) == ["1:EVI_2019", "1:EVI_2020", "1:NDVI_2019", "1:NDVI_2020"]
    older.attrs["kexp_recipe"] = '{"join": "stack"}'
    model = kx.fit(older, 3, random_state=0)
    assert_array_equal(model.predict(paths), model.labels_)
    assert_array_equal(model.predict(later, by_position=True), model.labels_)


def test_a_model_of_a_median_takes_the_median_of_two_sensors_too():
    eight = [file(f"{L8}_SR_B4.TIF", RAMP + 1), file(f"{L8}_SR_B5.TIF", RAMP + 1)]
    seven = [file(f"{L7}_SR_B3.TIF", RAMP[::-1] * 3 + 1), file(f"{L7}_SR_B4.TIF", RAMP + 1)]
    model = kx.fit(kx.open_data([*eight, *seven], join="median"), 3, random_state=0)
    assert_array_equal(model.predict([*eight, *seven]), model.labels_)


@pytest.mark.parametrize("pattern", ["{date}.tif", "*.tif", "x{scene}.tif"])
def test_a_bad_pattern_is_refused(pattern):
    with pytest.raises(ValueError, match="file_pattern"):
        kx.open_data([file("a.tif", 0), file("b.tif", 0)], join="median", file_pattern=pattern)


@pytest.mark.parametrize("n_bands", [1, 3])
@pytest.mark.parametrize(
    "names", ["A1 A2 B1 B2", "B1 B2 B3", "Red_Lake Long_Lake", "Red_Lake Green_Lake Blue_Lake"]
)
def test_files_on_different_ground_are_tiles_whatever_they_are_called(names, n_bands):
    paths = [file(f"{name}.tif", 100 * n, n, n_bands) for n, name in enumerate(names.split())]
    cube = kx.open_data(paths, join="mosaic")
    assert (len(cube), levels(cube)["1"]) == (n_bands, [100 * n for n in range(len(paths))])


def test_lone_files_of_different_bands_are_not_joined():
    for tile in 0, 1:
        with pytest.raises(ValueError, match="seem to be different bands"):
            kx.open_data(
                [file("x_2020_red.tif", 0), file("y_2021_nir.tif", 0, tile)], join="mosaic"
            )


def test_the_tiles_of_one_date_are_one_date_of_a_stack():
    paths = [
        file(f"{tile}_2020-0{month}-01_{band}.tif", 100 * n + 10 * month + b, n)
        for n, tile in enumerate(("B1", "B2"))
        for month in (6, 7)
        for b, band in enumerate(("red", "nir"))
    ]
    assert levels(kx.open_data(paths, join="stack")) == {
        "red:2020-06-01": [60, 160],
        "nir:2020-06-01": [61, 161],
        "red:2020-07-01": [70, 170],
        "nir:2020-07-01": [71, 171],
    }


def test_bands_of_two_sensors_are_joined_by_what_they_measure():
    landsat = [file(f"{L30}.B04.tif", 0), file(f"{L30}.B05.tif", 100)]
    sentinel = [file(f"{S30}.{b}.tif", n) for b, n in (("B04", 10), ("B05", 900), ("B8A", 110))]
    cube = kx.open_data([*landsat, *sentinel], join="median", bands=["red", "nir"])
    assert levels(cube) == {"B04": [5], "B05": [105]}
    with pytest.raises(ValueError, match=r"B05 \(rededge1\).* has B04 \(red\), B05 \(nir\)"):
        kx.open_data([*landsat, *sentinel[:2]], join="median")
    with pytest.raises(ValueError, match="Choose some that all have"):
        kx.open_data([landsat[1], sentinel[1]], join="median")


@pytest.mark.parametrize("names", ["L8_2020 S2_2021", "landsat7/2020 Landsat_8/2021"])
def test_codes_of_sensors_that_are_only_hinted_at_get_a_warning(names):
    for paths in (
        [file(f"{name}_{code}.tif", 0) for name in names.split() for code in ("B4", "B5")],
        [file(f"{name}.tif", 0, n_bands=2, described=["B4", "B5"]) for name in names.split()],
        [file(f"{name}.tif", 0, n_bands=2) for name in names.split()],
    ):
        with pytest.warns(match="number their bands differently"):
            kx.open_data(paths, join="median")
    named = [file(f"{name}_{band}.tif", 0) for name in names.split() for band in ("red", "ndvi")]
    assert len(kx.open_data(named, join="median")) == 2


def test_counts_of_two_sensors_and_indices_of_counts_get_a_warning():
    landsat = [file(f"{L8}_SR_B4.TIF", 1), file(f"{L8}_SR_B5.TIF", 100)]
    sentinel = [file(f"T33UVT_20200603T100559_{code}.tif", 1) for code in ("B04", "B08")]
    with pytest.warns(match="different units, Landsat counts and Sentinel-2 counts"):
        kx.open_data([*landsat, *sentinel], join="median")
    with pytest.warns(match="An index of Landsat counts is wrong if they have an offset"):
        kx.open_data(landsat, bands=["ndvi"])


@pytest.mark.parametrize("bands", [None, ["red", "nir", "ndvi"]])
def test_a_model_finds_its_bands_in_another_sensors_files(bands):
    red, nir, other = RAMP % 4 * 50 + 1, RAMP // 4 * 70 + 1, RAMP[::-1]
    eight = [file(f"{L8}_SR_B4.TIF", red), file(f"{L8}_SR_B5.TIF", nir)]
    seven = [file(f"{L7}_SR_B{n}.TIF", values) for n, values in ((3, red), (4, nir), (5, other))]
    with warnings.catch_warnings(action="ignore"):
        model = kx.fit(kx.open_data(eight, bands=bands), 3, random_state=0)
        model.save("model.json")
        assert_array_equal(kx.load("model.json").predict(seven), model.labels_)
        with pytest.raises(ValueError, match=r"B4 \(nir\), B5 \(swir16\)" if not bands else "ndvi"):
            model.predict(seven[1:])


@pytest.mark.parametrize(
    ("data", "layer", "clear", "cloud"),
    [
        ("HLS.L30.T33SVV.20231{}0.B0{}.tif", "HLS.L30.T33SVV.20231{}0.Fmask.tif", 64, 2),
        ("LC08_2020060{}_SR_B{}.TIF", "LC08_2020060{}_QA_PIXEL.TIF", 21824, 8),
        ("day{}/B0{}_10m.tif", "day{}/SCL_20m.tif", 4, 9),
        ("MOD13Q1_b0{1}_doy202000{0}.tif", "MOD13Q1_pixel_reliability_doy202000{}.tif", 0, 3),
    ],
)
def test_a_quality_layer_masks_its_own_scene(data, layer, clear, cloud):
    scenes = []
    for day in 1, 2:
        is_cloud = day == RAMP % 4
        bands = [file(data.format(day, n), np.where(is_cloud, 6000, RAMP + n)) for n in (4, 5)]
        scenes.append(
            [file(layer.format(day), np.where(is_cloud, cloud, clear).astype("u2")), *bands]
        )
    both = [*scenes[0], *scenes[1]]
    assert_array_equal(kx.open_data(both, join="median"), [RAMP + 4, RAMP + 5])
    assert kx.open_data(both, join="median", clouds="keep").max() > 3000
    alone = kx.open_data(scenes[0], decode=True)
    assert_array_equal(alone, np.where(RAMP % 4 == 1, np.nan, [RAMP + 4, RAMP + 5]))
    with pytest.warns(match="has no cloud layer"):
        kx.open_data(both[1:], join="median")
    with pytest.warns(match="mask nothing"):
        assert len(kx.open_data(both)) == 4
    with pytest.raises(ValueError, match="belongs to none of the scenes"):
        kx.open_data(both[:4], join="median")


def test_planets_mask_goes_with_a_file_of_several_bands():
    paths = []
    for day in 1, 2:
        name, clear = f"2020060{day}_101010_1003_3B", np.stack([day != RAMP % 4] * 8).astype("u1")
        values = np.where(clear[:4], RAMP, 6000)
        paths += [file(f"{name}_AnalyticMS_SR.tif", values), file(f"{name}_udm2.tif", clear)]
    cube = kx.open_data(paths, join="median")
    assert levels(cube).keys() == set("1234")
    assert_array_equal(cube, [RAMP] * 4)


def test_other_quality_layers_are_named_and_can_be_chosen():
    paths = [file(f"QA_{name}.tif", 1) for name in ("red", "nir", "RADSAT_QA")]
    with pytest.warns(match="RADSAT_QA .a quality layer that is not used"):
        assert list(levels(kx.open_data(paths))) == ["red", "nir"]
    chosen = kx.open_data([paths[0], file("QA_SCL.tif", 0)], bands=["red", "SCL"])
    assert list(levels(chosen)) == ["red", "SCL"]
    assert "valid_mask" not in chosen.coords


def test_a_band_that_is_described_as_a_cloud_layer_masks_the_others():
    path = file("a.tif", np.stack([RAMP, np.where(RAMP < 3, 9, 4)]), described=["B4", "SCL"])
    with pytest.warns(match="described as a cloud layer"):
        assert_array_equal(kx.open_data(path, decode=True), [np.where(RAMP < 3, np.nan, RAMP)])


def test_the_command_prints_the_grouping(kexp):
    paths = grid_of_files("{}_{}.tif", ["NDVI", "NDWI"], ["2020", "2021"])
    line = "4 files as 2 scenes (2020, 2021) of the bands NDVI, NDWI"
    assert f"Read {line}\n" in kexp("fit", *paths, "--join", "median", "-k", 2).out
    assert "NDVI_2021.tif, NDWI_2021.tif" in kexp("info", *paths, "--join", "median").out
    facts = kexp.json("info", *paths, "--join", "mosaic", "--file-pattern", "{scene}_{band}.tif")
    assert facts["scenes"] == {"NDVI": paths[:2], "NDWI": paths[2:]}
