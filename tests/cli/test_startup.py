import os
import subprocess
import sys

import numpy as np
import rioxarray  # noqa: F401

from kexp_dask.datasets import make_scene


def test_a_cached_fit_does_without_the_slowest_imports(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random((600_000, 4)))
    watch = "atexit.register(lambda: print({'matplotlib', 'distributed'} & sys.modules.keys()))"
    code = f"import atexit, sys; {watch}; from kexp_dask.cli import main; main()"
    command = [sys.executable, "-c", code, "fit", tmp_path / "x.npy", "-k", "1"]
    assert subprocess.check_output(command, text=True).endswith("set()\n")


def test_a_broken_boto3_does_not_stop_a_local_fit(tmp_path):
    (tmp_path / "boto3.py").write_text("raise ImportError('another botocore')")
    scene, _ = make_scene((40, 40), 3, 2, random_state=0)
    scene.rio.to_raster(tmp_path / "scene.tif")
    keys = dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "unused")
    environment = os.environ | keys | {"AWS_ENDPOINT_URL": "http://127.0.0.1:1"}
    code = "from kexp_dask.cli import main; main()"
    command = [sys.executable, "-c", code, "fit", "scene.tif", "-k", "2", "-o", "map.tif"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    assert (tmp_path / "map.tif").exists()


def test_the_page_starts_without_scikit_learn():
    code = "import sys, kexp_dask.cli.viewing, kexp_dask.viewer.server; print(*sys.modules)"
    assert "sklearn" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()
