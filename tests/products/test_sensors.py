"""What a name shows of a file's sensor, and of its quality layer."""

import numpy as np
import pytest

from kexp_dask.io.feature import CLEAR, CLOUD, FILL, SHADOW
from kexp_dask.io.products.quality import QUALITY_LAYERS, quality_layer_named_in
from kexp_dask.io.products.sensors import sensor_named_in


@pytest.mark.parametrize(
    ("name", "meaning_of_b5"),
    [
        ("LC08_L2SP_008059_20191201_20200825_02_T1_SR_B5.TIF", "nir"),
        ("clip_le07_l1tp_008059_20011201_20200825_02_t1_b5.tif", "swir16"),
        ("LC09_CU_003009_20230101_20230110_02_SR_B5.TIF", "nir"),
        ("LT52240631988227CUB02_B5.TIF", "swir16"),
        ("LM02_L1TP_008059_19771201_20200825_02_T2_B5.TIF", "red"),
        ("T33SVV_20210202T032941_B05_20m.jp2", "rededge1"),
        ("S2B_33TWN_20220130_0_L2A_B05.tif", "rededge1"),
        ("S2A_MSIL1C_20180629T000241_B05.tif", "rededge1"),
        ("HLS.L30.T33SVV.2023168T094500.v2.0.B05.tif", "nir"),
        ("HLS.S30.T33SVV.2023168T100559.v2.0.B05.tif", "rededge1"),
        ("HLSL30.020_B05_doy2023168_aid0001_33N.tif", "nir"),
        ("B05.tif", None),
        ("plot_S2_B05.tif", None),
        ("LT08_L1GT_008059_20191201_20200825_02_T2_B10.TIF", None),
    ],
)
def test_a_name_shows_its_sensor(name, meaning_of_b5):
    sensor = sensor_named_in(name)
    found = sensor and next(band.name for band in sensor.bands if "B05" in band.other_names)
    assert found == meaning_of_b5


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("HLS.S30.T33SVV.2023168T100559.v2.0.Fmask.tif", {64: CLEAR, 80: CLEAR, 66: CLOUD}),
        ("Fmask", {68: CLOUD, 72: SHADOW, 255: FILL}),
        ("LC08_Fmask4.tif", {1: CLEAR, 3: CLEAR, 2: SHADOW, 4: CLOUD}),
        ("ga_ls8c_oa_3-2-1_092084_2020-01-01_final_fmask.tif", {0: FILL, 5: CLEAR, 2: CLOUD}),
        ("LC08_QA_PIXEL.TIF", {1: FILL, 21824: CLEAR, 22280: CLOUD, 23888: SHADOW}),
        ("T33SVV_20210202T032941_SCL_20m.jp2", {4: CLEAR, 3: SHADOW, 9: CLOUD, 0: FILL}),
        ("20230617_101112_2447_3B_udm2_clip.tif", {1: CLEAR, 0: CLOUD}),
        ("250m 16 days pixel reliability", {-1: FILL, 1: CLEAR, 3: CLOUD}),
        ("VNP13A1.002_500_m_16_days_pixel_reliability.tif", {-4: FILL, 3: CLEAR, 9: CLOUD}),
    ],
)
def test_a_quality_layer_tells_clouds(name, values):
    meanings = QUALITY_LAYERS[quality_layer_named_in(name)].meanings()
    assert meanings[np.array(list(values)).astype(np.uint16)].tolist() == list(values.values())


@pytest.mark.parametrize(
    "name", ["x_QA_RADSAT.TIF", "x_BQA.TIF", "x_SR_QA_AEROSOL.TIF", "x.SZA.tif"]
)
def test_some_quality_layers_cannot_mask(name):
    assert QUALITY_LAYERS[quality_layer_named_in(name)].meanings is None


@pytest.mark.parametrize("name", ["Qatar_B4.tif", "muscle.tif", "Aqaba.tif", "coastal aerosol"])
def test_a_word_within_another_is_no_quality_layer(name):
    assert quality_layer_named_in(name) is None
