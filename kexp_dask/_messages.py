"""Pieces of errors and warnings."""

import logging
import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

LOG = logging.getLogger("kexp_dask")  # the stages of the work

MANY_PASSES = 6  # from which a fit mentions `quick`
EXPECTED = (ValueError, TypeError, OSError, ImportError)  # errors whose message is for users
_FLAGS = {"n_clusters": "-k", "n": "-n", "random_state": "--seed"}
_MOST_LISTED = 30
_LEFT_OUT = {
    "disputed_pixels": "pixels that two classes claim",
    "unmapped_pixels": "pixels where the map has no data",
    "shapes_outside": "points or polygons outside the map",
    "shapes_without_class": "points or polygons with no class",
    "shapes_without_place": "records whose geometry is missing or unreadable",
    "shapes_without_pixel": "points or polygons with no pixel's centre of their own",
    "lines": "lines",
}
_MARK = "\ufdd0"  # Unicode reserves it for use within a program.


def short_name(name: Any) -> str:
    """A feature that is a date, without a time of midnight or a fraction of zeros."""
    return re.sub(r"(?<=\d-\d\d)(?:T00:00:00|(T\d\d:\d\d:\d\d))(?:\.0+)?$", r"\1", str(name))


def shortened(names: Sequence[str], longest: int) -> list[str]:
    """Cut to a length, at whichever end leaves them distinct; or else after their numbers."""

    def at_end(name: str) -> str:
        return name if len(name) <= longest else f"{name[: longest - 1]}…"

    for cut in at_end, lambda name: at_end(name[::-1])[::-1]:
        if len(set(map(cut, names))) == len(set(names)):
            return list(map(cut, names))
    return [at_end(f"{number} {name}") for number, name in enumerate(names, 1)]


def listing(names: Sequence[Any]) -> str:
    """Names for a message."""
    shown = ", ".join(map(short_name, names[:_MOST_LISTED]))
    return shown if len(names) <= _MOST_LISTED else f"{shown}, ... ({len(names)} in all)"


def places_for(margin: float) -> Callable[[float], str]:
    """How to write a figure and its margin: with the places that give the margin three digits."""
    places = max(2 - math.floor(math.log10(margin)), 0) if margin > 0 else 4
    return f"{{:,.{places}f}}".format


def reasons(by_name: Mapping[str, str]) -> str:
    """Names with a reason each, as in "9, 10 (empty); qc (flags)"."""
    names: dict[str, list[str]] = {}
    for name, reason in by_name.items():
        names.setdefault(reason, []).append(name)
    return "; ".join(f"{listing(each)} ({reason})" for reason, each in names.items())


def left_out_in_words(counts: dict[str, int]) -> str:
    return "; ".join(f"{n:,} {_LEFT_OUT.get(cause, cause)}" for cause, n in counts.items() if n)


def arg(name: str, value: Any = None) -> str:
    """A parameter, or `name=value`, within the text of a Message or an ArgumentError."""
    return f"{_MARK}{name}{'' if value is None else f'={value}'}{_MARK}"


INPUT, SERIES = arg("X"), arg("Y")


class Message(str):
    """Text for Python's users, which knows the arguments that it names, for other users."""

    parts: list[str]  # words and arguments in turn

    def __new__(cls, text: str) -> Self:
        parts = text.parts if isinstance(text, Message) else text.split(_MARK)
        message = super().__new__(cls, "".join(parts))
        message.parts = parts
        return message


class ArgumentError(ValueError):
    """An error about a parameter or the input. Its one argument is a Message."""

    def __init__(self, text: str) -> None:
        super().__init__(Message(text))


def flag_of(parameter: str) -> str:
    return _FLAGS.get(parameter, f"--{parameter.replace('_', '-')}")


def worded(problem: Exception | str, input_name: str) -> str:
    """The library's message, with options for its parameters and a name for its X or Y."""
    message = problem.args[0] if isinstance(problem, Exception) and problem.args else problem
    if not isinstance(message, Message):
        return str(problem)

    def spelled(argument: str) -> str:
        name, _, value = argument.partition("=")
        option = f"{flag_of(name)} {value}".removesuffix(" True").strip()
        return input_name if name in ("X", "Y") else option

    return "".join(spelled(part) if n % 2 else part for n, part in enumerate(message.parts))


def warn(text: str, category: type[Warning] = UserWarning, stacklevel: int = 2) -> None:
    """As `warnings.warn`, with a Message."""
    warnings.warn(Message(text), category, stacklevel=stacklevel + 1)
