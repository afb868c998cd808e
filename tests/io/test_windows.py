"""Windows, as far as another system can show it: its rules for paths, and its refusals."""

import ntpath
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from kexp_dask.cli import supervision
from kexp_dask.io import gdal_names
from kexp_dask.io.storage import atomic, locations
from kexp_dask.io.tables.formats import split_suffix

MODEL = Path(__file__).parents[1] / "fixtures" / "model-v1-expectiles.json"


def os_with(**changes):
    return SimpleNamespace(**vars(os) | {"name": "nt"} | changes)


@pytest.fixture
def windows_paths(monkeypatch):
    monkeypatch.setattr(locations, "os", os_with(path=ntpath, sep="\\"))


@pytest.mark.usefixtures("windows_paths")
@pytest.mark.parametrize(
    ("path", "folder"),
    [
        (r"C:\maps.2024\classes.zarr", "C:/maps.2024"),
        ("C:\\maps\\classes.zarr\\", "C:/maps"),
        (r"C:\classes.zarr", "C:/"),
        ("C://maps//classes.zarr", "C:/maps"),
        ("file:///C:/maps/classes.zarr", "C:/maps"),
        (r"\\server\share\maps\classes.zarr", "//server/share/maps"),
    ],
)
def test_paths_are_split_and_joined(path, folder):
    location = locations.absolute(path)
    assert not locations.is_url(path)
    assert locations.suffix_of(path) == ".zarr"
    assert locations.parent_and_name(location) == (folder, "classes.zarr")
    assert locations.joined(folder, "classes.zarr") == location


@pytest.mark.usefixtures("windows_paths")
def test_a_dot_in_a_folder_is_no_suffix():
    assert locations.suffix_of(r"C:\a.tif\scene") == ""
    assert split_suffix(r"C:\a.b\Table.CSV.gz") == (".csv", "gzip")


@pytest.mark.usefixtures("windows_paths")
def test_gdals_names(monkeypatch):
    monkeypatch.setattr(gdal_names, "_is_file", {r"C:\d\a.nc", r"C:\d\a.zip"}.__contains__)
    assert not gdal_names.is_gdal_name(r"C:\d\b.tif")
    assert gdal_names.portable(r'NETCDF:"C:\d\a.nc":rain') == 'NETCDF:"C:/d/a.nc":rain'
    assert gdal_names.split(r"/vsizip/C:\d\a.zip\in\b.tif").inner == "in/b.tif"


@pytest.mark.usefixtures("windows_paths")
def test_an_output_is_staged_apart_from_itself(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "C:" / "maps").mkdir(parents=True)
    with atomic.atomic_output(r"C:\maps\classes.tif") as staged:
        assert (staged.parent.suffix, staged.name) == (".partial", "classes.tif")
        staged.write_text("new")
        assert not (tmp_path / "C:/maps/classes.tif").exists()
    assert (tmp_path / "C:/maps/classes.tif").read_text() == "new"


def test_the_staging_folder_has_the_permissions_of_any_other(tmp_path):
    (tmp_path / "other").mkdir()
    with atomic.atomic_output(tmp_path / "a.txt") as staged:
        staged.touch()
        assert staged.parent.stat().st_mode == (tmp_path / "other").stat().st_mode


@pytest.fixture
def refusals(monkeypatch):
    """Each item makes one rename fail, as when another program has the file open."""
    pending = []

    def refusing(rename):
        def attempt(source, target):
            if pending and pending.pop(0):
                raise PermissionError(13, "The file is being used by another process")
            rename(source, target)

        return attempt

    changed = os_with(rename=refusing(os.rename), replace=refusing(os.replace))
    monkeypatch.setattr(atomic, "os", changed)
    monkeypatch.setattr(atomic, "_RENAME_PAUSES", (0, 0))
    return pending


def test_an_output_that_is_open_elsewhere(tmp_path, refusals):
    (path := tmp_path / "map.tif").write_text("old")
    refusals += [True] * 3
    with pytest.raises(OSError, match="open in another program"):
        atomic.check_output(path, overwrite=True)
    atomic.check_output(path, overwrite=True)
    assert path.read_text() == "old"
    refusals += [True] * 2
    with atomic.atomic_output(path) as staged:
        staged.write_text("new")
    assert path.read_text() == "new"


def test_a_store_that_cannot_be_put_in_place_leaves_the_old_one(tmp_path, refusals):
    (path := tmp_path / "map.zarr").mkdir()
    (path / ".zgroup").write_text("old")
    refusals += [False, True, True, True, True]
    with pytest.raises(OSError, match="open in another"), atomic.atomic_output(path) as staged:
        staged.mkdir()
    assert (path / ".zgroup").read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_an_interrupt_is_repeated_without_os_kill(monkeypatch):
    monkeypatch.setattr(supervision, "os", os_with(kill=None))
    with pytest.raises(SystemExit, match="143"), supervision.supervised():
        supervision._signal_main_thread(signal.SIGTERM)


def test_output_that_is_redirected_in_a_code_page():
    command = [sys.executable, "-m", "kexp_dask", "info", MODEL]
    shown = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert "Converged" in shown.decode("cp1252")
