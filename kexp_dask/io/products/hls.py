"""NASA's Harmonized Landsat Sentinel-2, whose files' names say all that is needed."""

import datetime
import posixpath
import re
from collections.abc import Iterable

from kexp_dask.io.feature import Feature
from kexp_dask.io.products.folders import Folder
from kexp_dask.io.products.metadata import MetadataError
from kexp_dask.io.products.product import Asset, Product, lacking
from kexp_dask.io.products.sensors import HLS

_LAYER = r"(?P<layer>B[018][\dA]|Fmask)"
_FILE_NAMES = (
    # As the archive has it, perhaps with a word such as "subset" added.
    re.compile(
        r"(?P<granule>HLS\.(?P<kind>[LS]30)\.T\w{5}\.(?P<day>\d{7})(?:T(?P<clock>\d{6}))?\.v\d\.\d+)"
        rf"[._]{_LAYER}(?:[._-][\w.-]*)?\.tiff?",
        re.IGNORECASE,
    ),
    # As AppEEARS cuts it to an area.
    re.compile(
        rf"(?P<granule>HLS(?P<kind>[LS]30)\.\d+)_{_LAYER}_(?:doy)?(?P<day>\d{{7}}|\d{{8}}(?=T))"
        r"T?(?P<clock>\d{6})?(?P<area>_aid\w+)\.tiff?",
        re.IGNORECASE,
    ),
)
# A folder with such a name in it is searched to any depth.
HINT = re.compile(r"(?:^|/)(?:HLS[^/]*|[LS]30)(?:/|$)", re.IGNORECASE)


def granules_in(folder: Folder, names: Iterable[str]) -> list[Product]:
    """The granules that have files among these, by date."""
    granules: dict[tuple[datetime.datetime, str, str], dict[str, str]] = {}
    for name in sorted(names):
        found = (pattern.fullmatch(posixpath.basename(name)) for pattern in _FILE_NAMES)
        if (match := next(filter(None, found), None)) is None:
            continue
        area = match.groupdict().get("area")
        title = match["granule"] + (f"_{match['day']}{match['clock'] or ''}{area}" if area else "")
        files = granules.setdefault((_time(match), title, match["kind"].upper()), {})
        if (other := files.setdefault(match["layer"].upper(), name)) != name:
            raise MetadataError(
                f"{folder.describe(name)} and {other} are the same band of the same granule. "
                "Move one of them away."
            )
    return [_product(folder, *key, files) for key, files in sorted(granules.items())]


def _time(match: re.Match[str]) -> datetime.datetime:
    form = "%Y%j %H%M%S" if len(match["day"]) == 7 else "%Y%m%d %H%M%S"
    try:
        return datetime.datetime.strptime(f"{match['day']} {match['clock'] or '000000'}", form)
    except ValueError:
        raise MetadataError(f"{match[0]} is named as HLS is, but for no real date.") from None


def _product(
    folder: Folder, time: datetime.datetime, title: str, kind: str, files: dict[str, str]
) -> Product:
    sensor = HLS[kind]
    assets = [
        Asset(band, folder.locate(files[code]))
        for band in sensor.bands
        for code in files.keys() & band.other_names
    ]
    fmask = files.get("FMASK")
    cloud_layer = Asset(Feature(sensor.cloud_layer), fmask and folder.locate(fmask))
    return Product(title, time, tuple(assets), cloud_layer, lacking(sensor, assets))
