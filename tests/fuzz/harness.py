"""What every parser promises: a result or an error of ours, in bounded time and memory.

The suite runs a few examples, the same each time. `make fuzz` runs many, and new ones.
"""

import copy
import json
import os
import signal
import traceback
import warnings
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

import kexp_dask

PACKAGE = Path(kexp_dask.__file__).parent
_EXAMPLES = os.environ.get("KEXP_FUZZ_EXAMPLES")
# Far above any honest need, so that they tell a runaway from a busy machine.
_PROCESSOR_SECONDS, _SPARE_BYTES = 60, 2**31

fuzz = settings(
    max_examples=int(_EXAMPLES or 60),
    derandomize=not _EXAMPLES,
    database=None,
    deadline=None,
    print_blob=True,
    suppress_health_check=list(HealthCheck),
)


class Runaway(BaseException):
    """Not an Exception, which the parser might report as damage."""


@contextmanager
def bounded():
    resource = pytest.importorskip("resource")

    def stop(*_):
        raise Runaway

    limits = resource.getrlimit(resource.RLIMIT_DATA)
    used = psutil.Process().memory_info()
    resource.setrlimit(
        resource.RLIMIT_DATA, (getattr(used, "data", used.vms) + _SPARE_BYTES, limits[1])
    )
    handler = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, _PROCESSOR_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_DATA, limits)


def outcome(parse, *arguments, **options):
    """The result, or None after an error that a `raise` in this package made."""
    with bounded(), warnings.catch_warnings(action="ignore"):
        try:
            return parse(*arguments, **options)
        except (ValueError, OSError) as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            if not (Path(last.filename).is_relative_to(PACKAGE) and last.line.startswith("raise ")):
                raise
            return None


@st.composite
def damaged(draw, original, pieces=()):
    """`original` bytes, with a few stretches replaced, repeated or cut off."""
    data = bytearray(original)
    insertions = st.binary(max_size=4) | st.sampled_from([b"", b"\xff" * 4, b"\0" * 4, *pieces])
    for _ in range(draw(st.integers(1, 4))):
        at, new = draw(st.integers(0, len(data))), draw(insertions)
        replaced = draw(st.sampled_from([len(new), len(new), len(new), 0, 1, 20, len(data)]))
        data[at : at + replaced] = new
    return bytes(data)


EXTREMES = [0, -1, 2**31, 10**9, 10**30, 10**400, 1e308, 5e-324, "inf", "nan", "", "auto"]
JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-3, 9)
    | st.sampled_from(EXTREMES)
    | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=5,
)


@st.composite
def altered(draw, original, values=JSON):
    """`original` JSON, with a few of its parts replaced or removed."""
    document = json.loads(json.dumps(original))
    for _ in range(draw(st.integers(1, 3))):
        if places := list(_places(document)):
            owner, key = places[draw(st.integers(0, len(places) - 1))]
            if draw(st.integers(0, 4)):
                owner[key] = copy.deepcopy(draw(values))
            else:
                del owner[key]
    return document


def _places(node):
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(min(len(node), 2)):
            yield node, key
            yield from _places(node[key])
