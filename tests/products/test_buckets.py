import json
import pickle
import threading
from http.server import ThreadingHTTPServer
from pathlib import Path

import pytest
import s3fs
import zarr
from numpy.testing import assert_array_equal

import kexp_dask as kx
from kexp_dask.io.storage import retries
from tests.http_server import Handler
from tests.inputs.scenes import TRUTH, fit, stripes
from tests.io.scenes import on_grid
from tests.products.deliveries import item_of, landsat, save_json, write


class Bucket(Handler):
    """S3 for those who may get objects, but not list them. `server.admits` judges the headers."""

    def do_GET(self):
        is_there = (self.server.folder / self.path.partition("?")[0].lstrip("/")).is_file()
        if is_there and self.server.admits(self.headers):
            return super().do_GET()
        body = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
        self.send_response(403)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return self.wfile.write(body) if self.command == "GET" else None

    do_HEAD = do_GET


@pytest.fixture
def bucket(s3_bucket, tmp_path, monkeypatch):
    """The working folder, as s3://public, to unsigned requests alone."""
    (tmp_path / "public").mkdir()
    monkeypatch.chdir("public")
    monkeypatch.setattr(retries, "_RETRY_PAUSES", ())
    with ThreadingHTTPServer(("127.0.0.1", 0), Bucket) as server:
        server.folder, server.busy = tmp_path, {}
        server.requests, server.refuse = [], lambda *_: None
        server.admits = lambda headers: "Authorization" not in headers
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        s3fs.S3FileSystem.clear_instance_cache()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def every_kind():
    name, _ = landsat()
    on_grid(stripes()).to_netcdf("a.nc")
    on_grid(stripes()).to_dataset(name="v").to_zarr("a.zarr", zarr_format=2)
    save_json("a.json", item_of(name, "s3://public/"))
    return [write("a.tif", stripes()), name, "a.nc", "a.zarr", "a.zarr/v", "a.json"]


def test_a_public_bucket_that_cannot_be_listed(bucket, monkeypatch):
    for name in every_kind():
        with pytest.raises(OSError, match=name):
            kx.open_data(f"s3://public/{name}")
        scene = kx.open_data(f"s3://public/{name}", storage_options={"anon": True})
        assert_array_equal(
            pickle.loads(pickle.dumps(scene)), kx.open_data(name.replace("a.json", landsat()[0]))
        )

    monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "YES")
    scene = kx.open_data("s3://public/a.tif")
    monkeypatch.delenv("AWS_NO_SIGN_REQUEST")  # as on a worker
    assert_array_equal(fit(scene).labels_, TRUTH)


def test_an_absent_chunk_is_fill_but_a_refused_store_is_an_error(bucket):
    zarr.create_array("a.zarr", shape=(4, 2), chunks=(2, 2), dtype="u1")[:2] = 5
    rows = kx.open_data("s3://public/a.zarr", storage_options={"anon": True})
    assert rows.compute()[:, 0].tolist() == [5, 5, 0, 0]
    bucket.admits = lambda headers: False
    with pytest.raises(OSError, match=r"a\.zarr"):
        rows.compute()


def test_requester_pays_and_no_secret_is_kept(bucket, tmp_path):
    bucket.admits = lambda headers: headers["x-amz-request-payer"] == "requester"
    item = item_of(landsat()[0], "absent/")
    for asset in item["assets"].values():
        asset["alternate"] = {"s3": {"href": asset["href"].replace("absent", "s3://public")}}
    options = {"requester_pays": True, "key": "my-key-id", "secret": "hunter2"}
    scene = kx.open_data(save_json("a.json", item), storage_options=options)
    model = fit(scene, checkpoint=tmp_path / "checkpoint.json")
    model.save("model.json")
    assert model.n_skipped_ == 0
    with pytest.raises(OSError, match="absent") as error:
        kx.open_data("s3://public/absent.tif", storage_options=options)
    kept = [Path(name).read_text() for name in ("model.json", tmp_path / "checkpoint.json")]
    told = json.dumps([*kept, str(pickle.dumps(model)), str(error.value), repr(scene)])
    assert "hunter2" not in told
    assert "my-key-id" not in told
