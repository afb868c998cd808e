import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import kexp_dask as kx
from tests.inputs.scenes import TRUTH, fit
from tests.io.scenes import cut_short
from tests.products.deliveries import CLEAR, decoded, item_of, landsat, local_copy, save_json


def read(path):
    with rasterio.open(path) as file:
        return file.read(1)


def test_the_level_2_sample_in_every_form(data_dir):
    folder = local_copy(data_dir / "deliveries" / "landsat_c2_l2")
    (quality,) = map(read, folder.glob("*QA_PIXEL.TIF"))
    stored = np.stack([read(next(folder.glob(f"*SR_B{n}.TIF"))) for n in range(2, 8)])
    expected = np.where((quality & 0b11111 == 0) & (stored > 0), stored * 2.75e-5 - 0.2, np.nan)

    item = json.loads(next(folder.glob("*SR_stac.json")).read_text())
    for asset in item["assets"].values():
        asset["href"] = str(folder / asset["href"].rpartition("/")[2])
    archive = shutil.make_archive("scene", "tar", folder)
    labels = fit(folder).labels_
    assert np.sum(labels >= 0) == 21_334
    for path in folder, *folder.glob("*_MTL.*"), archive, save_json("item.json", item):
        assert_allclose(decoded(kx.open_data(path)), expected)
    for path in archive, "item.json":
        assert_array_equal(fit(path).labels_, labels)

    scene = kx.open_data(folder, bands=["ST_B10"], clouds="keep")
    kelvin = read(next(folder.glob("*ST_B10.TIF")))
    assert_allclose(decoded(scene)[0], np.where(kelvin, kelvin * 0.00341802 + 149, np.nan))


def test_the_level_1_sample_is_reflectance_at_the_top_of_the_atmosphere(data_dir):
    (archive,) = (data_dir / "deliveries").glob("LC09*.tar")
    red, quality = (read(f"/vsitar/{archive}/{archive.stem}_{b}.TIF") for b in ("B4", "QA_PIXEL"))
    expected = (red * 2e-5 - 0.1) / np.sin(np.radians(54.14346217))
    expected[(quality & 0b11111 > 0) | (red == 0)] = np.nan
    assert_allclose(decoded(kx.open_data(archive))[2], expected)


def test_each_bit_of_the_cloud_layer():
    bits = np.resize(np.arange(9), TRUTH.shape)
    scene = kx.open_data(landsat(quality=CLEAR | (1 << bits))[0])
    assert_array_equal(scene["valid_mask"], bits > 4)
    shares = [float(scene[f"{kind}_share"]) for kind in ("fill", "cloud", "shadow")]
    assert_allclose(shares, [1 / 9, 3 / 9, 1 / 9])
    assert fit(kx.open_data(landsat(quality=8)[0], clouds="keep")).n_skipped_ == 0


def test_bands_answer_to_codes_numbers_and_common_names():
    name, stored = landsat("LE07")
    scene = kx.open_data(name, bands=["red", "B4", "sr_b1", 7, "swir1"])
    assert scene["band"].values.tolist() == ["red", "nir", "blue", "swir22", "swir16"]
    assert_array_equal(scene, stored[[2, 3, 0, 5, 4]])
    with pytest.raises(ValueError, match=r"no band 6 .*blue \(B1\)"):
        kx.open_data(name, bands=[6])


def test_a_model_of_landsat_7_finds_the_bands_of_landsat_8():
    model = fit(kx.open_data(landsat("LE07")[0], bands=["B3", "B4"]))
    assert_array_equal(model.predict(landsat("LC08", seed=1)[0]), model.labels_)


def test_what_is_lacking_is_named():
    name, _ = landsat()
    Path(name, f"{name}_QA_PIXEL.TIF").unlink()
    with pytest.warns(match="has no cloud layer"):
        kx.open_data(name)
    Path(name, f"{name}_SR_B6.TIF").unlink()
    for path in name, shutil.make_archive("a", "gztar", name), save_json("a.json", item_of(name)):
        with pytest.raises(FileNotFoundError, match=r"lacks its band swir16 \(B6\)"):
            kx.open_data(path)
        assert kx.open_data(path, bands=["red"], clouds="keep").shape == (1, *TRUTH.shape)


@pytest.mark.parametrize("form", ["tar", "gztar", "zip"])
def test_a_cut_archive(form):
    archive = Path(shutil.make_archive("a", form, landsat()[0]))
    cut_short(archive)
    with pytest.raises(OSError, match=rf"{archive.name}.*cut short"):
        kx.open_data(archive)


def test_an_archive_that_is_cut_between_two_members():
    archive = Path(shutil.make_archive("a", "tar", landsat()[0]))
    with tarfile.open(archive) as tape:
        last = tape.getmembers()[-1].offset
    archive.write_bytes(archive.read_bytes()[:last])
    with pytest.raises(OSError, match="ends too early"):
        kx.open_data(archive)


def test_loose_band_files_keep_their_meaning_and_point_to_the_product():
    name, stored = landsat()
    with pytest.warns(match="MTL.txt lies beside them"):
        assert_array_equal(decoded(kx.open_data(sorted(Path(name).glob("*_B?.TIF")))), stored)
    Path(name, f"{name}_MTL.txt").unlink()
    loose = kx.open_data(sorted(Path(name).glob("*.TIF")))
    assert "valid_mask" in loose.coords
    assert loose.sizes["band"] == 6
