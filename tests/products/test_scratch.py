"""Where a join is kept, who makes it, and what is left of it."""

import gc
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import fsspec
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kexp_dask as kx
from kexp_dask.io.spill import leases
from tests.inputs.scenes import fit, stripes
from tests.products.deliveries import write

ENDING = """
import sys, numpy as np, fsspec
from kexp_dask.io.spill import Spill, spilling_to
fsspec.config.conf["s3"] = {"config_kwargs": {"connector_args": {"use_dns_cache": False}}}
with spilling_to(sys.argv[1]):
    (spill := Spill()).keep("block", np.arange(3))
"""
KILLED = """
import os, numpy as np
from kexp_dask.io.spill import Spill
(spill := Spill()).keep("block", np.arange(3))
os.kill(os.getpid(), 9)
"""


@pytest.fixture
def dates():
    return [write(f"s_{n}.tif", stripes() + n) for n in range(3)]


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


@pytest.mark.parametrize("place", ["temporary folder", "new folder", "bucket"])
def test_a_join_is_made_once_and_goes_with_its_array(dates, temporary, reads, request, place):
    scratch = {"temporary folder": None, "new folder": Path("a", "b")}.get(place)
    scratch = f"{request.getfixturevalue('s3_bucket')}/a" if place == "bucket" else scratch
    fs, root = fsspec.url_to_fs(str(scratch or temporary), use_listings_cache=False)
    scene = kx.open_data(dates, join="median", scratch=scratch)
    reads.clear()
    fit(scene, cache=False).labels_.compute()
    assert_array_equal(scene, stripes() + 1)
    assert len(reads) == len(dates)
    assert len(fs.glob(f"{root}/kexp-spill-*/*.npy")) == scene.data.npartitions
    assert scratch is None or not list(temporary.iterdir())
    del scene
    gc.collect()
    assert not fs.find(root)


@pytest.mark.parametrize("scratch", ["s_0.tif/below", "", 7, "s3://bucket/a*"])
def test_a_scratch_that_cannot_be_used_is_refused(dates, scratch):
    with pytest.raises((OSError, ValueError), match="scratch"):
        kx.open_data(dates, join="median", scratch=scratch)


def test_a_public_input_does_not_make_the_scratch_anonymous(dates, s3_bucket):
    options = {"storage_options": {"anon": True}, "join": "median"}
    scene = kx.open_data(dates, scratch=s3_bucket, **options)
    assert_array_equal(scene, stripes() + 1)
    with pytest.raises(OSError, match=f"Cannot write to {s3_bucket}-absent"):
        kx.open_data(dates, scratch=f"{s3_bucket}-absent", **options)


def test_a_killed_processs_blocks_are_cleared_and_nothing_else(dates, temporary):
    live = kx.open_data(dates, join="median")
    live.compute()
    for name in "kexp-spill-notes-of-mine", "kexp-spill-recent02", "kexp-spill-ancient2":
        (temporary / name).mkdir()
        (file := temporary / name / "0.npy").touch()
        if "recent" not in name:
            os.utime(file, (0, 0))
    before = set(temporary.iterdir()) - {temporary / "kexp-spill-ancient2"}
    assert subprocess.run([sys.executable, "-c", KILLED]).returncode == -signal.SIGKILL
    (left,) = set(temporary.iterdir()) - before
    kx.open_data(dates, join="median")
    assert not left.exists()
    assert before <= set(temporary.iterdir())


def test_another_machines_blocks_are_cleared_once_it_is_silent(dates, s3_bucket, monkeypatch):
    fs = fsspec.filesystem("s3", use_listings_cache=False)
    theirs = [f"{s3_bucket}/kexp-spill-{'0' * 32}/{name}" for name in ("pod-1-5.lease", "0.npy")]
    fs.pipe(dict.fromkeys(theirs, b""))
    kx.open_data(dates, join="median", scratch=s3_bucket)
    assert all(map(fs.exists, theirs))
    monkeypatch.setattr(leases, "_IDLE_SECONDS", -1)
    kx.open_data(dates, join="median", scratch=s3_bucket)
    assert not any(map(fs.exists, theirs))


def test_without_room_a_join_is_held_in_memory_or_else_a_warning_says_so(dates, reads, monkeypatch):
    nearly_full = shutil.disk_usage(".")._replace(free=2**20)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: nearly_full)
    scene = kx.open_data(dates, join="median")
    reads.clear()
    held = fit(scene)
    assert len(reads) == len(dates)
    with pytest.warns(UserWarning, match="made anew in every pass.*TMPDIR or scratch"):
        assert np.array_equal(fit(scene, cache=False).cluster_centers_, held.cluster_centers_)


def test_the_command(dates, kexp, temporary):
    kexp("fit", *dates, "--join", "median", "-k", 3, "--scratch", "kept")
    assert Path("kept").is_dir()
    assert not list(temporary.glob("kexp-spill-*"))


def test_a_bucket_is_cleared_when_python_ends(dates, s3_bucket):
    """By then Python starts no thread, such as the one that looks up the server's name."""
    endpoint = os.environ["AWS_ENDPOINT_URL"].replace("127.0.0.1", "localhost")
    env = os.environ | {"AWS_ENDPOINT_URL": endpoint, "no_proxy": "localhost"}
    subprocess.run([sys.executable, "-c", ENDING, s3_bucket], check=True, env=env)
    assert not fsspec.filesystem("s3", use_listings_cache=False).find(s3_bucket)


def test_a_users_files_stay_whatever_their_folder_is_called(dates, temporary):
    names = "kexp-spill-projects/notes.txt", "kexp-spill-20240101/a.b.npy", "kexp-spill-my_notes"
    for name in names:
        (file := temporary / name).parent.mkdir(exist_ok=True)
        file.touch()
        os.utime(file, (0, 0))
    kx.open_data(dates, join="median")
    assert all((temporary / name).exists() for name in names)


def test_blocks_that_were_cleared_too_early_are_kept_again(dates, temporary, reads):
    scene = kx.open_data(dates, join="median")
    (folder,) = temporary.iterdir()
    shutil.rmtree(folder)
    reads.clear()
    for _ in range(2):
        assert_array_equal(scene, stripes() + 1)
    assert len(reads) == len(dates)
    assert list(folder.glob("*.lease"))


@pytest.mark.skipif(os.name != "posix", reason="it has no modes")
@pytest.mark.parametrize(
    ("given", "of_folder", "of_blocks"),
    [(0o777, 0o777, 0o644), (0o775, 0o770, 0o640), (0o755, 0o700, 0o600), (0o1777, 0o700, 0o600)],
)
def test_blocks_are_open_to_those_who_may_write_in_the_scratch(
    dates, request, given, of_folder, of_blocks
):
    (scratch := Path("scratch")).mkdir()
    group = 4321 if os.geteuid() == 0 else max(os.getgroups(), default=os.getegid())
    os.chown(scratch, -1, group)
    scratch.chmod(given)
    request.addfinalizer(partial(os.umask, os.umask(0o077)))
    scene = kx.open_data(dates, join="median", scratch=scratch)
    scene.data.compute()
    (folder,) = scratch.iterdir()
    (block,) = folder.glob("*.npy")
    assert [each.stat().st_mode & 0o777 for each in (folder, block)] == [of_folder, of_blocks]
    assert given != 0o775 or folder.stat().st_gid == block.stat().st_gid == group
