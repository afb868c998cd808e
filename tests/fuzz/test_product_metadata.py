import json
import math
import re
import socket
from contextlib import chdir
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kexp_dask.io.products import product, stac_item
from kexp_dask.io.products.finding import products_in
from kexp_dask.io.products.metadata import parse_odl
from tests.fuzz.harness import EXTREMES, altered, damaged, fuzz, outcome
from tests.products.deliveries import item_of, landsat, safe

PIECES = [b"<", b"</a>", b"&", b"=", b'"', b"\n", b"GROUP = a\n", b"END_GROUP\n", b"../", b"nan"]
PIECES += [b'<?xml version="1.0" encoding="x"?>', b"<!DOCTYPE a>", b"[" * 5000]


@pytest.fixture(scope="module")
def delivered(tmp_path_factory):
    """The metadata file of each product, and its content."""
    with chdir(tmp_path_factory.mktemp("products")):
        name = landsat()[0]
        files = Path(name, f"{name}_MTL.txt"), Path(safe()[0], "MTD_MSIL2A.xml")
        return [(file.absolute(), file.read_bytes()) for file in files]


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    """An item names its files, so a made-up one could name any host."""

    def absent(*arguments, **options):
        raise FileNotFoundError

    monkeypatch.setattr(product, "bands_of", absent)
    monkeypatch.setattr(stac_item, "opened", lambda *_: [])
    monkeypatch.setattr(stac_item, "read_metadata", lambda _: b"")
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("opened a connection"))


def check(path, content):
    path.write_bytes(content)
    for found in outcome(products_in, str(path)) or ():
        for gain, offset in (asset.scale for asset in found.assets if asset.scale):
            assert gain != 0
            assert math.isfinite(gain)
            assert math.isfinite(offset)


@fuzz
@given(st.data())
def test_damaged_files(delivered, data):
    path, content = data.draw(st.sampled_from(delivered))
    check(path, data.draw(damaged(content, PIECES)))


@fuzz
@given(st.data())
def test_any_value_in_a_field(delivered, data):
    path, content = data.draw(st.sampled_from(delivered))
    field = data.draw(
        st.sampled_from(list(re.finditer(rb'(?<=")[^"\n]+(?="\n)|(?<=>)[^<]+', content)))
    )
    value = str(data.draw(st.sampled_from(EXTREMES) | st.text(max_size=5))).encode()
    check(path, content[: field.start()] + value + content[field.end() :])


@fuzz
@given(st.data())
def test_any_landsat_json(delivered, data):
    path, content = delivered[0]
    check(path.with_suffix(".json"), json.dumps(data.draw(altered(parse_odl(content)))).encode())


PLACED = {"proj:epsg": 32633, "proj:shape": [9, 9], "proj:transform": [30, 0, 0, 0, -30, 0]}
ASSET = {"href": "a.tif", "raster:bands": [{"scale": 1e-4, "offset": -0.1, "nodata": 0}], **PLACED}
PROPERTIES = {"datetime": "2023-01-01T00:00:00Z", "s2:processing_baseline": "05.00"}
ITEMS = [
    item_of("LC08_L2SP_190030_20200601_20210101_02_T1"),
    {"id": "S2A_x", "properties": PROPERTIES, "assets": {"red": ASSET, "scl": ASSET}},
    {"features": [{"id": "a", "properties": {}, "assets": {"image": ASSET}}], "links": [{}]},
]


@fuzz
@given(st.sampled_from(ITEMS).flatmap(altered))
def test_any_stac_item(delivered, item):
    check(delivered[0][0].with_name("item.json"), json.dumps(item).encode())
