import os
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import rioxarray  # noqa: F401

from kexp_dask.cli.startup import postponing
from kexp_dask.datasets import make_scene


@pytest.fixture
def package(tmp_path, monkeypatch):
    """`slow`, which prints a line when it is run."""
    (tmp_path / "slow").mkdir()
    (tmp_path / "slow" / "__init__.py").write_text("print('loaded')\nANSWER = 42\n")
    (tmp_path / "slow" / "part.py").write_text("from slow import ANSWER\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    for name in "slow", "slow.part":
        sys.modules.pop(name, None)


def test_a_postponed_module_is_loaded_once_and_only_when_used(package, capsys):
    with postponing("slow"):
        import slow

        assert not hasattr(slow, "__file__")
        assert find_spec("slow")
        assert capsys.readouterr().out == ""
        from slow.part import ANSWER

        assert slow.ANSWER == ANSWER == 42
    assert capsys.readouterr().out == "loaded\n"
    assert hasattr(sys.modules["slow"], "__file__")


def test_an_unused_one_leaves_no_trace(package):
    with postponing("slow"):
        import slow  # noqa: F401
    assert "slow" not in sys.modules


def test_a_missing_one_stays_missing():
    with postponing("no_such_package"), pytest.raises(ModuleNotFoundError):
        import no_such_package  # noqa: F401


def test_a_cached_fit_does_without_the_slowest_imports(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random((600_000, 4)))
    watch = "atexit.register(lambda: print({'scipy.stats', 'distributed'} & sys.modules.keys()))"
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
