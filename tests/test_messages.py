import ast
import pickle
from pathlib import Path

import numpy as np
import pytest

import kexp_dask as kx
from kexp_dask._messages import ArgumentError


def test_an_error_reads_plainly_and_keeps_its_parts_in_a_pickle():
    with pytest.raises(ArgumentError) as caught:
        kx.fit(np.eye(3), 5)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == "X has fewer valid rows than clusters: n_samples=3, n_clusters=5"
    assert copy.args[0].parts[1::2] == ["X", "n_clusters=5"]


def test_no_marked_text_goes_to_a_plain_error_or_warning():
    """Its marks would show."""
    leaks = [
        f"{path}:{call.lineno}"
        for path in Path(kx.__file__).parent.rglob("*.py")
        for call in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(call, ast.Call)
        and ast.unparse(call.func) in ("ValueError", "TypeError", "OSError", "warnings.warn")
        and {"arg", "INPUT", "SERIES"} & {getattr(node, "id", "") for node in ast.walk(call)}
    ]
    assert not leaks
