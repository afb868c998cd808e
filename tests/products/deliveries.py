"""Small products, laid out as their providers do."""

import json
import shutil
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

from tests.inputs.scenes import TRUTH

CRS, CORNER = "EPSG:32633", Affine(30, 0, 500_000, 0, -30, 4_000_000)
CLEAR = 21824  # as QA_PIXEL has it over land
S2_METRES = {"B02": 10, "B03": 10, "B04": 10, "B05": 20, "B06": 20, "B07": 20, "B08": 10}
S2_METRES |= {"B8A": 20, "B11": 20, "B12": 20, "SCL": 20}


def write(path, values, transform=CORNER, crs=CRS, **options):
    values = np.reshape(values, (-1, *np.shape(values)[-2:]))
    count, height, width = values.shape
    is_jp2 = str(path).endswith(".jp2")
    driver = "JP2OpenJPEG" if is_jp2 else "GTiff"
    options |= {"reversible": "yes", "quality": 100} if is_jp2 else {"photometric": "minisblack"}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    place = crs, transform, values.dtype
    with rasterio.open(path, "w", driver, width, height, count, *place, **options) as file:
        file.write(values)
    return str(path)


def counts(wavelength, seed=0):
    """Three stripes, whose order of brightness differs from one wavelength to the next."""
    noise = np.random.default_rng([wavelength, seed]).integers(0, 200, TRUTH.shape)
    return (8000 + 2000 * ((TRUTH + wavelength) % 3) + 500 * TRUTH + noise).astype("u2")


def landsat(mission="LC08", date="2020-06-01", quality=CLEAR, seed=0, **place):
    """A Level-2 folder, and its six usual bands."""
    name = f"{mission}_L2SP_190030_{date.replace('-', '')}_20210101_02_T1"
    numbers = (2, 3, 4, 5, 6, 7) if mission[1] == "C" else (1, 2, 3, 4, 5, 7)
    bands = np.stack([counts(wavelength, seed) for wavelength in range(6)])
    files = {f"BAND_{n}": f"{name}_SR_B{n}.TIF" for n in numbers}
    for file, values in zip(files.values(), bands, strict=True):
        write(f"{name}/{file}", values, **place)
    files["QUALITY_L1_PIXEL"] = f"{name}_QA_PIXEL.TIF"
    write(f"{name}/{name}_QA_PIXEL.TIF", np.full(TRUTH.shape, quality, "u2"), **place)

    def scales(gain, offset):
        terms = ("MULT", gain), ("ADD", offset)
        return {f"REFLECTANCE_{term}_BAND_{n}": value for n in numbers for term, value in terms}

    groups = {
        "PRODUCT_CONTENTS": {"LANDSAT_PRODUCT_ID": name, "PROCESSING_LEVEL": "L2SP"}
        | {f"FILE_NAME_{key}": file for key, file in files.items()},
        "IMAGE_ATTRIBUTES": {"DATE_ACQUIRED": date, "SCENE_CENTER_TIME": "10:00:00.1234567Z"},
        "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": scales(2.75e-5, -0.2),
        "LEVEL1_RADIOMETRIC_RESCALING": scales(2e-5, -0.1),
    }
    lines = ["GROUP = LANDSAT_METADATA_FILE"]
    for group, fields in groups.items():
        lines += [f"GROUP = {group}", *(f'{k} = "{v}"' for k, v in fields.items()), "END_GROUP = x"]
    Path(name, f"{name}_MTL.txt").write_text("\n".join([*lines, "END_GROUP = x", "END"]))
    return name, bands


def sentinel_images(locate):
    """Write each band at `locate(code)`. Returns the ten bands and SCL, all on the 10 m grid."""
    rng, layers = np.random.default_rng(0), []
    for code, metres in S2_METRES.items():
        by = metres // 10
        values = rng.integers(1001, 5000, (60 // by, 72 // by)).astype("u2")
        values = (values % 12).astype("u1") if code == "SCL" else values
        values[0] = 0
        write(locate(code), values, CORNER @ Affine.scale(metres / 30))
        layers.append(values.repeat(by, 0).repeat(by, 1))
    return np.stack(layers[:-1]), layers[-1]


def safe(baseline="04.00"):
    folder = Path("S2B_MSIL2A.SAFE")
    names = {code: f"GRANULE/g/IMG_DATA/R{m}m/T_{code}_{m}m" for code, m in S2_METRES.items()}
    images = sentinel_images(lambda code: folder / f"{names[code]}.jp2")
    listed = "".join(f"<IMAGE_FILE>{name}</IMAGE_FILE>" for name in names.values())
    (folder / "MTD_MSIL2A.xml").write_text(
        '<n1:Product xmlns:n1="x"><PRODUCT_START_TIME>2021-04-13T15:07:59Z</PRODUCT_START_TIME>'
        f"<PROCESSING_BASELINE>{baseline}</PROCESSING_BASELINE>{listed}"
        "<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE></n1:Product>"
    )
    return str(folder), *images


def item_of(name, prefix=""):
    """A STAC item of a folder that `landsat` wrote."""
    keys = ["blue", "green", "red", "nir08", "swir16", "swir22"]
    files = {key: f"SR_B{number}" for number, key in enumerate(keys, 2)} | {"qa_pixel": "QA_PIXEL"}
    assets = {key: {"href": f"{prefix}{name}/{name}_{file}.TIF"} for key, file in files.items()}
    properties = {"datetime": f"{name[17:21]}-{name[21:23]}-{name[23:25]}T10:00:00Z"}
    head = {"type": "Feature", "stac_version": "1.0.0", "id": name, "geometry": None, "links": []}
    return head | {"properties": properties, "assets": assets}


def save_json(path, document):
    Path(path).write_text(json.dumps(document))
    return path


def local_item(path):
    """A published item, with each link and href cut down to the name of a file beside it."""

    def cut(value, key=None):
        if isinstance(value, dict):
            return {name: cut(each, name) for name, each in value.items()}
        if isinstance(value, list):
            return [cut(each) for each in value]
        is_link = isinstance(value, str) and (key == "href" or "://" in value)
        return f"./{value.partition('?')[0].rpartition('/')[2]}" if is_link else value

    item = cut(json.loads(path.read_text()))
    return item[0] if isinstance(item, list) else item


def local_copy(folder):
    """A published folder in the working one, with no item that points outside it."""
    copy = Path(folder.name).absolute()
    copy.mkdir()
    for file in folder.iterdir():
        if file.suffix == ".json" and "stac_version" in file.read_text():
            save_json(copy / file.name, local_item(file))
        else:
            shutil.copyfile(file, copy / file.name)
    return copy


def decoded(scene):
    """The physical values, by the metadata that `open_data` documents."""
    values = scene.where(scene != scene.coords.get("nodata", np.nan))
    values = values * scene.coords.get("scale_factor", 1) + scene.coords.get("add_offset", 0)
    return values.where(scene.coords.get("valid_mask", True)).values


def stac_item(name, assets, properties=(), **fields):
    """`assets` are links, or whole assets."""
    assets = {k: {"href": each} if isinstance(each, str) else each for k, each in assets.items()}
    properties = {"datetime": "2023-06-17T10:00:00Z", **dict(properties)}
    head = {"type": "Feature", "stac_version": "1.1.0", "id": name, "geometry": None, "links": []}
    return head | {"properties": properties, "assets": assets} | fields


def with_scale(path, gain, offset=0):
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = [gain] * file.count, [offset] * file.count
    return path
