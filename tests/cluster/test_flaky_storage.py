"""A real S3 server behind a proxy that answers 503 for a while."""

import http.client
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import dask.array as da
import numpy as np
import pytest
import zarr

import kexp_dask as kx
from kexp_dask.engine.data import reading
from kexp_dask.io.storage import retries
from tests import reference
from tests.progress import after_pass
from tests.s3_server import S3_SECRET, s3_bucket, s3_endpoint  # noqa: F401

X = reference.skewed_blobs(4000, gap=3)[0].astype(np.float32) + 50
PARAMS = {"n_clusters": 3, "sample_size": 200, "random_state": 0, "cache": False}
UNAVAILABLE = b"<Error><Code>ServiceUnavailable</Code><Message>Try later</Message></Error>"


class Proxy(BaseHTTPRequestHandler):
    def do_GET(self):
        if "/c/" in self.path and self.server.refusals > 0:
            self.server.refusals -= 1
            status, headers, body = 503, {"Content-Length": len(UNAVAILABLE)}, UNAVAILABLE
        else:
            upstream = http.client.HTTPConnection(self.server.upstream)
            upstream.request(self.command, self.path, headers=dict(self.headers))
            with upstream.getresponse() as reply:
                status, headers, body = reply.status, reply.headers, reply.read()
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")

    do_HEAD = do_GET


@pytest.fixture
def flaky(s3_bucket, s3_endpoint, monkeypatch):  # noqa: F811
    """The URL of a store, and the proxy through which it is read."""
    import s3fs

    zarr.create_array(f"{s3_bucket}/rows.zarr", data=X, chunks=(2000, 3))
    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        proxy.upstream, proxy.refusals = s3_endpoint.removeprefix("http://"), 0
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{proxy.server_port}")
        # The clients' own retries would otherwise hide the failures from the engine.
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
        monkeypatch.setattr(reading, "_RETRY_DELAYS", (0.01,) * len(reading._RETRY_DELAYS))
        monkeypatch.setattr(retries, "_RETRY_PAUSES", (0.01,) * len(retries._RETRY_PAUSES))
        s3fs.S3FileSystem.clear_instance_cache()
        yield f"{s3_bucket}/rows.zarr", proxy
        proxy.shutdown()


@pytest.mark.parametrize("opened", [str, da.from_zarr])
def test_a_run_of_503_replies_changes_nothing(flaky, opened):
    url, proxy = flaky
    expected = kx.fit(opened(url), **PARAMS)
    proxy.refusals = 4
    with after_pass(1, lambda: setattr(proxy, "refusals", proxy.refusals + 4)):
        model = kx.fit(opened(url), **PARAMS)
    assert proxy.refusals == 0
    np.testing.assert_array_equal(model.cluster_centers_, expected.cluster_centers_)
    proxy.refusals = 4
    np.testing.assert_array_equal(model.labels_, kx.fit(X, **PARAMS).labels_)


@pytest.mark.parametrize("opened", [str, da.from_zarr])
def test_a_lasting_outage_names_the_store_and_is_never_fill(flaky, opened):
    url, proxy = flaky
    proxy.refusals = 1000
    with pytest.raises(OSError, match=r"rows\.zarr") as caught:
        kx.fit(opened(url), **PARAMS)
    assert S3_SECRET not in str(caught.value)
    assert proxy.refusals > 900
