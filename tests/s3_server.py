"""A real S3 server on loopback. Import both fixtures, and ask for `s3_bucket`."""

import os
import sys
import uuid

import fsspec
import pytest

from tests.processes import LOOPBACK, Process, free_port, is_listening, wait_until

S3_KEY = "dummy-key-id"
S3_SECRET = "dummy-secret-key"
# With these and an endpoint, no look-up leaves the machine.
S3_SETTINGS = {
    "AWS_ACCESS_KEY_ID": S3_KEY,
    "AWS_SECRET_ACCESS_KEY": S3_SECRET,
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
}


@pytest.fixture(scope="session")
def s3_endpoint(tmp_path_factory):
    """The URL of moto's server, which runs as a process of its own."""
    pytest.importorskip("moto.server")
    port = free_port()
    command = [sys.executable, "-m", "moto.server", "--host", LOOPBACK, "--port", port]
    log = tmp_path_factory.mktemp("s3") / "server.log"
    server = Process(command, log, {"AWS_EC2_METADATA_DISABLED": "true"})
    try:
        wait_until(lambda: is_listening(port), server)
        yield f"http://127.0.0.1:{port}"
    finally:
        server.kill()
        server.wait()


@pytest.fixture
def s3_bucket(s3_endpoint, monkeypatch):
    """The s3:// URL of an empty bucket, for this process and those that it starts."""
    s3fs = pytest.importorskip("s3fs")
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    settings = S3_SETTINGS | {"AWS_ENDPOINT_URL": s3_endpoint, "no_proxy": "127.0.0.1"}
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    for protocol in ("s3", "s3a"):
        monkeypatch.setitem(fsspec.config.conf, protocol, {})
    s3fs.S3FileSystem.clear_instance_cache()
    bucket = f"test-{uuid.uuid4().hex[:12]}"
    s3fs.S3FileSystem().mkdir(bucket)
    yield f"s3://{bucket}"
    s3fs.S3FileSystem.clear_instance_cache()
