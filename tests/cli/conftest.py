import json
import os
from typing import NamedTuple

import numpy as np
import pytest

from kexp_dask.cli.app import app
from tests.io.scenes import write_tiff
from tests.processes import start_cluster  # noqa: F401
from tests.s3_server import s3_bucket, s3_endpoint  # noqa: F401


class Result(NamedTuple):
    code: int
    out: str
    err: str


class Kexp:
    """The command, run in this process."""

    def __init__(self, capsys):
        self._capsys = capsys

    def run(self, *arguments):
        with pytest.raises(SystemExit) as ending:
            app([str(argument) for argument in arguments], prog_name="kexp")
        return Result(ending.value.code, *self._capsys.readouterr())

    def __call__(self, *arguments):
        result = self.run(*arguments)
        assert result.code == 0, result.err
        return result

    def json(self, *arguments):
        return json.loads(self(*arguments, "--json").out, parse_constant=pytest.fail)

    def error(self, *arguments):
        """The one line with which the command fails, leaving the working folder as it was."""
        before = sorted(os.listdir())  # noqa: PTH208
        result = self.run(*arguments)
        (message,) = [line for line in result.err.splitlines() if line.startswith("Error: ")]
        assert (result.code, result.out) == (1, "")
        assert "KEXP_TRACEBACK" not in message
        assert sorted(os.listdir()) == before  # noqa: PTH208
        return message


@pytest.fixture
def kexp(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    return Kexp(capsys)


@pytest.fixture
def truth():
    """Three classes in stripes of unequal width, and a missing corner."""
    classes = np.repeat([0, 1, 2], [20, 30, 40]) * np.ones((70, 1), int)
    classes[:10, :15] = -1
    return classes


@pytest.fixture
def pixels(truth):
    noise = np.random.default_rng(0).gamma(2, 4, (4, *truth.shape))
    values = 100 + 300 * truth + 1000 * np.arange(4)[:, None, None] + noise
    return np.where(truth < 0, 0, values).astype("uint16")


@pytest.fixture
def scene(tmp_path, pixels):
    options = {"tiled": True, "blockxsize": 32, "blockysize": 32, "compress": "deflate"}
    return write_tiff(tmp_path / "scene.tif", pixels, nodata=0, **options)


@pytest.fixture
def table(tmp_path):
    """Rows 0-2 are one class, rows 3-4 another, and row 5 has a gap."""
    path = tmp_path / "table.csv"
    path.write_text("id,u,v\na,1,10\nb,2,11\nc,4,15\nd,50,90\ne,53,97\nf,,3\n")
    return path
