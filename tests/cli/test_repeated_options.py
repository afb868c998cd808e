import pytest
import typer

from kexp_dask.cli.app import app
from kexp_dask.cli.declaring import StrictCommand


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-k 2 --clusters=3", "--clusters/-k is repeated, as 2 and 3. Give it once."),
        ("-o a.tif -k2 -ob.tif", "--output/-o is repeated, as a.tif and b.tif"),
        ("--bands 1,2 --bands 4", "Give one list: --bands 1,2,4"),
        ("--nodata 0 --nodata -1", "--nodata is repeated, as 0 and -1"),
        ("--method fuzzy --method linex", "--method is repeated"),
        ("--no-cache --cache", "--cache and --no-cache contradict each other"),
    ],
)
def test_no_value_is_dropped(kexp, scene, options, message):
    assert message in kexp.error("fit", scene, *options.split())


def test_a_repeat_that_loses_nothing_is_accepted(kexp, scene):
    summary = kexp.json("fit", scene, "-k", 3, "--clusters", 3, "--json", "--cache", "--cache")
    assert summary["n_clusters"] == 3


def test_help_comes_first(kexp):
    assert "Usage" in kexp("fit", "-k", 2, "-k", 3, "--help").out


def test_a_repeated_url_keeps_its_secret(kexp, scene):
    urls = (f"http://me:secret@127.0.0.1:1/{name}.tif" for name in "ab")
    assert "secret" not in kexp.error("fit", scene, "-o", next(urls), "-o", next(urls))


def test_every_command_is_strict():
    commands = typer.main.get_command(app).commands
    assert {type(each) for each in commands.values()} == {StrictCommand}
