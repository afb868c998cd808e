"""The manifests on a real cluster, which loses pods in mid-fit. See `make test-kubernetes`."""

import os
import re
from pathlib import Path

import fsspec
import numpy as np
import pytest
import rasterio
import xarray as xr
import yaml
from distributed import Client
from numpy.testing import assert_array_equal

import kexp_dask as kx
from tests.io.scenes import on_grid, random_scene
from tests.products.deliveries import write
from tests.progress import after_pass

pytestmark = [pytest.mark.kubernetes, pytest.mark.filterwarnings("ignore:.*converge")]

WORKERS = {"count": 2, "threads": "1", "memory": "1Gi"}
# From a tiny sample, a fit of noise uses all its passes, and the server is slow to take each.
LONG = {"sample_size": 400, "n_init": 1, "tol": 0, "max_iter": 24}
OF_JOB, OF_OPERATOR = "app.kubernetes.io/component=", "dask.org/component="
CLEAR, CLOUD = 4, 9


def command(name, bucket, *words):
    options = [f"--{name.replace('_', '-')}={value}" for name, value in LONG.items()]
    options += [f"--checkpoint={bucket}/checkpoint.json", "--overwrite", "--wait=600", "--verbose"]
    return ["kexp", name, *words, "--clusters=8", *options]


def passes_of(log):
    return [int(number) for number in re.findall(r"\bpass (\d+):", log)]


class Fit:
    """The pod that runs the command, whichever it is just now."""

    def __init__(self, namespace, selector):
        self.namespace, self.selector, self.reached = namespace, selector, 0

    def progresses(self, resumed=False):
        """Wait for two more passes, with others still to come. Gives the pod."""

        def pod_ahead():
            for pod in self.namespace.pods(self.selector):
                passes = passes_of(log := self.namespace.log(pod))
                if (
                    passes
                    and passes[-1] >= self.reached + 2
                    and (not resumed or passes[0] > self.reached)
                ):
                    assert passes[-1] < LONG["max_iter"] - 2
                    assert not resumed or "resuming after pass" in log
                    self.reached = passes[-1]
                    return pod
            assert not self.namespace.pods(self.selector, "Succeeded"), "it ended too soon"
            return None

        return self.namespace.wait_for("more passes", pod_ahead)

    def succeeds(self):
        """Its log. It must have gone on from a checkpoint."""
        (pod,) = self.namespace.wait_for(
            "the fit", lambda: self.namespace.pods(self.selector, "Succeeded")
        )
        log = self.namespace.log(pod)
        assert "resuming after pass" in log
        assert passes_of(log)[0] > self.reached
        return log


def lose_a_worker_and_the_scheduler(namespace, fit, label):
    first = fit.progresses()
    namespace.kill(namespace.pods(f"{label}worker")[0])
    assert fit.progresses() == first
    assert passes_of(namespace.log(first))[0] == 1
    namespace.kill(*namespace.pods(f"{label}scheduler"))
    return fit.progresses(resumed=True)


@pytest.fixture
def cloudy_scenes(s3_bucket, tmp_path):
    """Three dates of Sentinel-2's bands, with bright clouds that only SCL tells from the ground."""
    rng, shape = np.random.default_rng(0), (96, 4200)
    for day in (1, 11, 21):
        is_cloud = rng.random((shape[0] // 12, shape[1] // 12)).repeat(12, 0).repeat(12, 1) < 0.3
        layers = {
            code: np.where(is_cloud, 9000, rng.integers(1100, 4000, shape)).astype("uint16")
            for code in ("B02", "B03", "B04", "B08")
        }
        layers["SCL"] = np.where(is_cloud, CLOUD, CLEAR).astype("uint8")
        for code, values in layers.items():
            name = f"T33TVK_202406{day:02}T100000_{code}.tif"
            path = write(tmp_path / name, values, tiled=True)
            fsspec.filesystem("s3").put_file(path, f"{s3_bucket}/scenes/{name}")
    return sorted(tmp_path.glob("*.tif"))


def test_the_job_maps_a_median_through_the_loss_of_each_pod(
    namespace, deploy, s3_bucket, cloudy_scenes
):
    words = f"{s3_bucket}/scenes/*.tif", "--join=median", f"--scratch={s3_bucket}/scratch"
    args = command("map", s3_bucket, *words, f"--output={s3_bucket}/map.tif", "--cog")
    median = kx.open_data(cloudy_scenes, join="median")
    expected = kx.fit_map(median, 8, random_state=0, **LONG).labels_.values
    assert median.data.npartitions > 2
    assert float(median.max()) < 4000
    assert 0.01 < np.mean(expected < 0) < 0.05  # clouded on every date

    deploy(namespace.build("kubernetes", args=args, workers=WORKERS))
    fit, fs = Fit(namespace, f"{OF_JOB}fit"), fsspec.filesystem("s3", use_listings_cache=False)
    pod = lose_a_worker_and_the_scheduler(namespace, fit, OF_JOB)
    assert fs.glob(f"{s3_bucket}/scratch/*/*.npy")
    namespace.kill(pod)
    assert not fs.exists(f"{s3_bucket}/map.tif")
    fit.succeeds()

    with rasterio.MemoryFile(fs.cat_file(f"{s3_bucket}/map.tif")) as memory, memory.open() as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert_array_equal(file.read(1, masked=True).astype(int).filled(-1), expected)


@pytest.fixture
def store(s3_bucket):
    scene = on_grid(random_scene((3, 600, 600))).to_dataset(name="scene").chunk(y=100)
    scene.to_zarr(f"{s3_bucket}/scene.zarr", zarr_format=2)
    return f"{s3_bucket}/scene.zarr"


@pytest.mark.usefixtures("operator")
def test_the_dask_job_through_the_loss_of_each_pod(namespace, deploy, s3_bucket, store):
    args = command("fit", s3_bucket, store, f"--output={s3_bucket}/classes.zarr")
    expected = kx.fit(store, 8, random_state=0, **LONG).labels_.values

    deploy(resources := namespace.build("operator", args=args, workers=WORKERS))
    fit = Fit(namespace, f"{OF_OPERATOR}job-runner")
    namespace.kill(lose_a_worker_and_the_scheduler(namespace, fit, OF_OPERATOR))
    # The operator does not replace that pod.
    namespace.delete(resources)
    namespace.wait_for(
        "its pods to go",
        lambda: not namespace.get("pods", "--selector=dask.org/cluster-name")["items"],
    )
    namespace.apply(resources)
    fit.succeeds()
    assert_array_equal(xr.open_zarr(f"{s3_bucket}/classes.zarr")["labels"], expected)
    namespace.wait_for("the cluster to go", lambda: not namespace.get("daskclusters")["items"])


@pytest.mark.usefixtures("operator")
def test_kube_cluster_scales_from_nothing_and_loses_a_worker(
    namespace, deploy, store, tmp_path, monkeypatch
):
    from dask_kubernetes.operator import KubeCluster

    scene = xr.open_zarr(store)["scene"]
    expected = kx.fit_map(scene, 8, random_state=0, **LONG)
    labels = expected.labels_.values

    # KubeCluster takes the current context, which the first of several files sets.
    choice = {"current-context": namespace.context, "contexts": [], "clusters": [], "users": []}
    (first := tmp_path / "context.yaml").write_text(yaml.safe_dump(choice))
    usual = os.environ.get("KUBECONFIG", str(Path.home() / ".kube" / "config"))
    monkeypatch.setenv("KUBECONFIG", os.pathsep.join([str(first), usual]))

    built = namespace.build("operator", workers=WORKERS | {"count": 0})
    (job,) = [each for each in built if each["kind"] == "DaskJob"]
    deploy([job | {"kind": "DaskCluster", "spec": job["spec"]["cluster"]["spec"]}])
    namespace.wait_for("the scheduler", lambda: namespace.pods(f"{OF_OPERATOR}scheduler"))
    options = {"namespace": namespace.name, "shutdown_on_close": True, "quiet": True}
    workers, lost = f"{OF_OPERATOR}worker", []

    def lose_a_worker():
        lost.append(namespace.pods(workers)[0])
        namespace.kill(lost[0])
        namespace.kubectl("wait", f"pod/{lost[0]}", "--for=delete", "--timeout=120s")

    with KubeCluster.from_name("kexp-fit", **options) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=2)
        assert not client.nthreads()
        with after_pass(2, lose_a_worker):
            model = kx.fit_map(scene, 8, random_state=0, **LONG)
        assert lost
        assert_array_equal(model.cluster_centers_, expected.cluster_centers_)
        assert_array_equal(model.labels_, labels)
        namespace.wait_for("the workers to go", lambda: not namespace.pods(workers))


def test_the_laptop_overlay(namespace, deploy, tmp_path):
    default = "storageclass.kubernetes.io/is-default-class"
    classes = namespace.get("storageclasses")["items"]
    if not any(each["metadata"].get("annotations", {}).get(default) == "true" for each in classes):
        pytest.skip("the cluster has no default StorageClass")
    if len(namespace.get("nodes")["items"]) > 1:
        pytest.skip("the overlay is for one node")
    deploy(namespace.build("laptop"))
    product, _ = kx.datasets.make_delivery(tmp_path, (400, 600), random_state=0)
    expected = kx.fit_map(product, 8, random_state=0).labels_.values

    namespace.wait_for("the fit", lambda: namespace.pods(f"{OF_JOB}fit", "Succeeded"))
    written = namespace.kubectl("exec", "deployment/kexp-worker", "--", "cat", "/data/map.tif")
    with rasterio.MemoryFile(written) as memory, memory.open() as file:
        assert_array_equal(file.read(1, masked=True).astype(int).filled(-1), expected)
