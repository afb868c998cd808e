from hypothesis import example, given
from hypothesis import strategies as st

from kexp_dask.cli import values
from tests.fuzz.harness import fuzz, outcome

PIECES = [",", ";", "..", "-", ".", '"', " ", "\n", "\r", "\0", "e", "nan", "²", "٣", "B4"]
PIECES += ["0", "2", "12", "999999", "9" * 5000]


@fuzz
@given(st.text(max_size=8) | st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
@example("1..999999," * 1000)
@example("2\n3")
@example("9" * 5000)
def test_any_value(text):
    outcome(values.names, text)
    outcome(values.counts, "-k", text)
    outcome(values.numbers, "--tau", text, word="adaptive")
    outcome(values.name_or_axis, text)
