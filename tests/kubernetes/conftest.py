import copy
import os

import pytest

from tests.deploy.manifests import PODS
from tests.kubernetes.namespace import SMALL, Namespace
from tests.processes import LOOPBACK, Process, free_port, wait_until
from tests.s3_server import S3_SETTINGS, s3_bucket  # noqa: F401

STORAGE_IMAGE = os.environ.get("KEXP_STORAGE_IMAGE", "kexp-dask-storage:test")
PORT = 9000


@pytest.fixture(scope="session")
def namespace(tmp_path_factory):
    # Never kubectl's current context, which may be anything.
    if not (context := os.environ.get("KEXP_KUBE_CONTEXT")):
        pytest.fail("Name a cluster: make test-kubernetes KUBE_CONTEXT=...")
    with Namespace(context, tmp_path_factory.mktemp("kubernetes")) as namespace:
        yield namespace


@pytest.fixture(scope="session")
def s3_endpoint(namespace):
    """A server in the namespace, its Secret for the pods, and its URL from here."""
    pod = copy.deepcopy(PODS["kubernetes"][0]) | {"terminationGracePeriodSeconds": 1}
    confined = {key: pod["containers"][0][key] for key in ("securityContext", "volumeMounts")}
    container = {"name": "storage", "image": STORAGE_IMAGE, "resources": SMALL}
    container["readinessProbe"] = {"tcpSocket": {"port": PORT}, "periodSeconds": 2}
    parts = {
        "Pod": {"spec": pod | {"containers": [container | confined]}},
        "Service": {"spec": {"selector": {"app": "storage"}, "ports": [{"port": PORT}]}},
        "Secret": {"stringData": S3_SETTINGS | {"AWS_ENDPOINT_URL": f"http://kexp-storage:{PORT}"}},
    }
    metadata = {"name": "kexp-storage", "labels": {"app": "storage"}}
    namespace.wait_for("an account", lambda: namespace.get("serviceaccounts")["items"])
    namespace.apply(
        {"apiVersion": "v1", "kind": kind, "metadata": metadata} | part
        for kind, part in parts.items()
    )
    namespace.kubectl("wait", "pod/kexp-storage", "--for=condition=Ready", "--timeout=300s")

    port = free_port()
    forward = ["port-forward", f"--address={LOOPBACK}", "pod/kexp-storage", f"{port}:{PORT}"]
    with Process([*namespace.command, *forward], namespace.folder / "forward.log") as process:
        wait_until(lambda: "Forwarding" in process.output(), process)
        yield f"http://{LOOPBACK}:{port}"


@pytest.fixture
def deploy(namespace):
    """Applies resources, until the end of the test."""
    applied = []

    def deploy(resources):
        applied.append(resources)
        namespace.apply(resources)

    yield deploy
    print(namespace.report())
    for resources in applied:
        namespace.delete(resources)


@pytest.fixture
def operator(namespace):
    if b"daskjobs" not in namespace.kubectl("api-resources", "--api-group=kubernetes.dask.org"):
        pytest.skip("the cluster has no dask-kubernetes operator")
