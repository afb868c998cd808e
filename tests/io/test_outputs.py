import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import zarr

from kexp_dask.io.storage.atomic import atomic_output, check_output, redact
from kexp_dask.io.write.palette import class_colors


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("s3://key:se/cr+et@bucket/a.tif", "s3://bucket/a.tif"),
        ("https://me@example.org/a.tif?Signature=x", "https://example.org/a.tif"),
        ("https://me@mail:p@ss@example.org/a.tif", "https://example.org/a.tif"),
        ("http://localhost:80/a@2x.png", "http://localhost:80/a@2x.png"),
        ("s3://bucket/a@2x.png", "s3://bucket/a@2x.png"),
        ("404, url='https://example.org/a?k=1' failed", "404, url='https://example.org/a' failed"),
        ("what?/me@home.tif", "what?/me@home.tif"),
    ],
)
def test_redact(given, shown):
    assert redact(given) == shown


def test_existing_output_needs_overwrite(tmp_path):
    (output := tmp_path / "a.tif").write_text("old")
    with pytest.raises(FileExistsError, match="--overwrite"):
        check_output(output, overwrite=False)
    check_output(output, overwrite=True)
    assert list(tmp_path.iterdir()) == [output]


@pytest.mark.parametrize(
    "output", ["in.zarr", "in.zarr/a/new.tif", "link.zarr", "link.zarr/a/x", "in.tif", "hard.tif"]
)
def test_an_input_is_never_an_output(tmp_path, output):
    zarr.open_group(tmp_path / "in.zarr").create_array("a", shape=(1,), dtype="u1")
    (tmp_path / "link.zarr").symlink_to("in.zarr")
    (tmp_path / "in.tif").write_text("data")
    (tmp_path / "hard.tif").hardlink_to(tmp_path / "in.tif")
    inputs = [tmp_path / "in.zarr" / "a", f"file://{tmp_path}/in.tif"]
    with pytest.raises(ValueError, match="input"):
        check_output(tmp_path / output, overwrite=True, inputs=inputs)


def test_a_folder_that_is_no_store_is_kept(tmp_path):
    (folder := tmp_path / "photos.zarr").mkdir()
    with pytest.raises(IsADirectoryError, match=r"photos\.zarr"):
        check_output(folder, overwrite=True)
    with pytest.raises(IsADirectoryError), atomic_output(folder) as staged:
        staged.write_text("new")
    assert folder.is_dir()


def test_a_pattern_is_no_output_url():
    with pytest.raises(ValueError, match="may not hold"):
        check_output("memory://maps/a[12].zarr", overwrite=True)


def test_missing_folder_and_pipe_are_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nowhere/a\.tif"):
        check_output(tmp_path / "nowhere" / "a.tif", overwrite=False)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="pipe"):
        check_output(tmp_path / "pipe", overwrite=True)


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_unwritable_folder_is_refused(tmp_path):
    (folder := tmp_path / "locked").mkdir(mode=0o555)
    with pytest.raises(PermissionError, match=r"locked/a\.tif"):
        check_output(folder / "a.tif", overwrite=False)


def test_output_has_ordinary_permissions(tmp_path):
    with atomic_output(tmp_path / "a") as staged:
        staged.write_text("new")
    (tmp_path / "b").write_text("plain")
    assert (tmp_path / "a").stat().st_mode == (tmp_path / "b").stat().st_mode


def test_failure_keeps_the_old_output_and_names_the_real_path(tmp_path):
    (output := tmp_path / "a.txt").write_text("old")
    with pytest.raises(OSError, match=str(output)) as error, atomic_output(output) as staged:
        staged.read_text()
    assert ".partial" not in str(error.value)
    assert output.read_text() == "old"
    assert list(tmp_path.iterdir()) == [output]


def test_a_kill_leaves_no_output(tmp_path):
    script = """
import os, signal
from kexp_dask.io.storage.atomic import atomic_output
with atomic_output("a.tif") as staged:
    staged.write_text("half")
    os.kill(os.getpid(), signal.SIGKILL)
"""
    assert (
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -signal.SIGKILL
    )
    assert [path.suffix for path in tmp_path.iterdir()] == [".partial"]


def test_importing_the_package_loads_no_reader():
    script = "import sys, kexp_dask.io; print({'rasterio', 'xarray', 'zarr'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_class_colors_are_distinct_and_stable():
    colors = class_colors(5000)
    assert colors.dtype == np.uint8
    assert np.unique(colors, axis=0).shape == (5000, 3)
    np.testing.assert_array_equal(class_colors(4), colors[:4])
