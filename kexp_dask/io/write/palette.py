"""The colours of classes, shared by the class maps and the plots."""

import colorsys
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np

from kexp_dask.io.legend import Color, Legend

# Tableau's ten categorical colours, which most users know from matplotlib.
_FIRST_COLORS = "1f77b4 ff7f0e 2ca02c d62728 9467bd 8c564b e377c2 7f7f7f bcbd22 17becf"

# Irrational steps through hue, saturation and value keep successive colours far apart.
_STEPS = np.array([(5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1])

# Readers of land-cover maps expect these.
_CUSTOMARY = {
    r"wetland|marsh|swamp": "4fa3a5",
    r"water|\b(lake|river|sea|ocean)": "2b6cb0",
    r"forest|wood|\btree": "1e6b3a",
    r"grass|pasture|meadow": "a6d16b",
    r"shrub|scrub|heath": "a39a45",
    r"crop|arable|agri|farm": "f0cf5c",
    r"urban|built|town|settlement": "c8372d",
    r"bare|soil|sand|rock": "c2a383",
    r"snow|glacier|\bice\b": "d5ecf5",
}
_LEAST_DISTANCE = 60


def class_colors(n: int) -> np.ndarray:
    """`n` distinct RGB colours as uint8 (n, 3). A class has the same colour for any `n`."""
    colors = dict.fromkeys(map(_rgb, _FIRST_COLORS.split()))
    steps = count(1)
    while len(colors) < n:
        hue, saturation, value = next(steps) * _STEPS % 1
        # Never near black or white, on which missing pixels are shown.
        rgb = colorsys.hsv_to_rgb(hue, 0.3 + 0.7 * saturation, 0.4 + 0.6 * value)
        colors[tuple(round(255 * channel) for channel in rgb)] = None
    return np.array(list(colors), dtype=np.uint8)[:n]


def plain_legend(n_classes: int) -> Legend:
    return Legend((), [(red, green, blue) for red, green, blue in class_colors(n_classes).tolist()])


def colors_for(names: Sequence[str], given: Mapping[str, Color], n_unnamed: int) -> list[Color]:
    """A colour for each name, the customary one where there is one, and then greys."""
    chosen = {name: given[name] for name in names if name in given}
    for name in names:
        color = customary_color(name)
        if name not in chosen and color and color not in chosen.values():
            chosen[name] = color
    others = map(tuple, class_colors(2 * len(names) + 10).tolist())
    spare = iter(sorted(others, key=lambda each: not _stands_apart(each, chosen.values())))
    colors: list[Any] = [chosen.get(name) or next(spare) for name in names]
    return colors + [(grey,) * 3 for grey in np.linspace(110, 200, n_unnamed, dtype=int).tolist()]


def customary_color(name: str) -> Color | None:
    found = (_rgb(code) for word, code in _CUSTOMARY.items() if re.search(word, name, re.I))
    return next(found, None)


def _rgb(code: str) -> Any:
    return tuple(bytes.fromhex(code))


def _stands_apart(color: Any, others: Iterable[Color]) -> bool:
    return len(set(color)) > 1 and all(
        math.dist(color, other) > _LEAST_DISTANCE for other in others
    )
