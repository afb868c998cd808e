"""The value and the colour of each class in a named map."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import count

from kexp_dask._messages import listing
from kexp_dask.inputs.class_maps import MOST_CLASSES
from kexp_dask.inputs.overlays.class_names import in_order
from kexp_dask.io.legend import Color, Legend
from kexp_dask.io.write.palette import colors_for

GREATEST_VALUE = MOST_CLASSES - 2  # A GeoTIFF marks missing pixels with the next.


def legend_for(
    names: Iterable[str],
    unnamed: Sequence[str],
    codes: Mapping[str, int],
    colors: Mapping[str, Color],
) -> Legend:
    """Classes that have no code follow those that have: in the order of their names, from 0."""
    named = in_order([*names, *codes])
    unnamed = [name for name in unnamed if name not in named]
    spare = count(max(codes.values(), default=-1) + 1)
    values = {name: codes[name] if name in codes else next(spare) for name in [*named, *unnamed]}
    by_value: dict[int, str] = {}
    for name, value in values.items():
        if not 0 <= value <= GREATEST_VALUE:
            raise ValueError(
                f"The value of {name!r} must be from 0 to {GREATEST_VALUE}, not {value}."
            )
        if (other := by_value.setdefault(value, name)) != name:
            raise ValueError(
                f"The classes {listing([other, name])} would both have the value {value}. Give "
                "them one name, or two values in the table of names."
            )
    painted = dict(zip(values, colors_for(named, colors, len(unnamed)), strict=True))
    in_place = [by_value.get(value, "") for value in range(max(by_value) + 1)]
    return Legend(in_place, [painted.get(name, (0, 0, 0)) for name in in_place], bool(codes))
