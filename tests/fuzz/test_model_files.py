import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import kexp_dask as kx
from kexp_dask.estimators.persistence import MODEL_FILE
from kexp_dask.workflow.summary import summarise_fit
from tests.fuzz.harness import altered, damaged, fuzz, outcome

TESTS = Path(__file__).parents[1]
FILES = sorted([*TESTS.glob("fixtures/model-*.json"), *TESTS.glob("extremes/fixtures/*.json")])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("models") / "model.json"


@fuzz
@given(st.sampled_from(FILES), st.data())
def test_a_damaged_file_is_refused_or_says_the_same(path, original, data):
    pieces = [b"NaN", b"1e999", b"[" * 5000, b"9" * 5000, b"\\ud800"]
    path.write_bytes(data.draw(damaged(original.read_bytes(), pieces)))
    if outcome(kx.load, path) is not None:
        assert json.loads(path.read_bytes())["model"] == json.loads(original.read_bytes())["model"]


@fuzz
@given(st.sampled_from(FILES), st.data())
def test_any_content_under_a_valid_checksum(path, original, data):
    kind = MODEL_FILE._replace(version=json.loads(original.read_bytes())["version"])
    kind.write(data.draw(altered(kind.read(original))), path)
    if (model := outcome(kx.load, path)) is not None:
        outcome(summarise_fit, model)
