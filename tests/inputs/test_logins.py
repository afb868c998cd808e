"""Servers that want a login, or are reached through a proxy."""

import base64
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import kexp_dask as kx
from kexp_dask.io.storage import retries
from tests.products.deliveries import counts, item_of, landsat, save_json, write


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setattr(retries, "_RETRY_PAUSES", ())


@pytest.mark.parametrize("status", [401, 403])
@pytest.mark.parametrize(
    "name",
    [
        "a.tif",
        "a.csv",
        "a.parquet",
        "a.nc",
        "a.h5",
        "a.npy",
        "a.zarr",
        "a.json",
        "a_MTL.txt",
        "api",
    ],
)
def test_a_refusal_asks_for_a_login(server, name, status):
    server.refuse = lambda *_: status
    with pytest.raises(OSError, match=rf"{name}.*\({status}\).*login"):
        kx.open_data(f"{server.url}/{name}")


@pytest.mark.parametrize("refused", ["SR_B4", "QA_PIXEL"])
def test_a_refused_asset_is_not_absent(server, refused):
    save_json("a.json", item_of(landsat()[0]))
    server.refuse = lambda name, _: 401 * (refused in name)
    with pytest.raises(OSError, match=rf"{refused}.*login"):
        kx.open_data(f"{server.url}/a.json")


def test_a_server_may_refuse_what_is_not_there(server):
    write("a.tif", counts(0))
    server.refuse = lambda name, _: 403 * (name != "a.tif")
    assert_array_equal(kx.open_data(f"{server.url}/a.tif"), [counts(0)])


def test_the_groups_above_an_array_may_be_closed(server):
    bands = xr.Dataset({"image": (("band", "y", "x"), np.ones((2, 3, 4)))})
    bands.to_zarr("a.zarr", group="open", zarr_format=2)
    server.refuse = lambda name, _: 403 * ("open" not in name)
    assert kx.open_data(f"{server.url}/a.zarr/open/image").shape == (2, 3, 4)


def test_the_logins_that_the_message_suggests(server):
    url, token = f"{server.url}/{write('a.tif', counts(0))}", {"Authorization": "Bearer token"}
    Path("netrc").write_text("machine 127.0.0.1 login me password word\n")
    wanted = f"Basic {base64.b64encode(b'me:word').decode()}"
    server.refuse = lambda _, headers: 401 * (headers["Authorization"] != wanted)
    assert_array_equal(kx.open_data(url), [counts(0)])
    wanted = token["Authorization"]
    assert_array_equal(kx.open_data(url, storage_options={"headers": token}), [counts(0)])


@pytest.mark.parametrize("name", ["a.tif", "a.csv", "a.zarr"])
def test_a_proxy_is_used_unless_the_host_is_exempt(server, monkeypatch, name):
    write("a.tif", counts(0))
    Path("a.csv").write_text("a,b\n1,2\n3,4\n")
    xr.Dataset({"a": (("band", "y", "x"), np.ones((2, 3, 4)))}).to_zarr("a.zarr", zarr_format=2)
    # The one server is the proxy too, and can tell which it was asked as.
    targets, handler = set(), server.RequestHandlerClass

    class Noting(handler):
        def send_response(self, *arguments):
            targets.add("proxy" if self.path.startswith("http") else "origin")
            super().send_response(*arguments)

    server.RequestHandlerClass = Noting
    monkeypatch.setenv("http_proxy", server.url)
    kx.open_data(f"{server.url}/{name}").compute()
    token = {"headers": {"Authorization": "Bearer token"}}
    kx.open_data(f"{server.url}/{name}", storage_options=token).compute()
    assert targets == {"proxy"}
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    kx.open_data(f"{server.url}/{name}").compute()
    assert targets == {"proxy", "origin"}
