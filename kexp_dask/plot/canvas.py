"""Figures, colours and legends, as all plots share them."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from kexp_dask._messages import shortened
from kexp_dask._optional import require
from kexp_dask.io.legend import Legend
from kexp_dask.io.storage.atomic import atomic_output
from kexp_dask.io.storage.locations import Location, redact, suffix_of
from kexp_dask.io.write.palette import class_colors
from kexp_dask.plot.fonts import find_fonts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 120
_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".webp")
_LEGEND_ROWS, _MOST_IN_LEGEND, _LONGEST_NAME = 16, 32, 24


def matplotlib(module: str) -> Any:
    return require(f"matplotlib.{module}", "plot", "Plotting")


def new_figure(width: float, height: float) -> "Figure":
    """A figure of which pyplot knows nothing: it needs no display, and no closing."""
    return matplotlib("figure").Figure((width, height), _DOTS_PER_INCH, layout="constrained")


def panels(ax: Any, count: int, size: tuple[float, float]) -> list[Any]:
    """The caller's axes, or `count` new ones in a row."""
    if ax is None:
        return list(new_figure(*size).subplots(1, count, squeeze=False).flat)
    axes = list(np.ravel(ax))
    if len(axes) != count or not all(isinstance(each, matplotlib("axes").Axes) for each in axes):
        raise ValueError(f"ax must be {count} matplotlib Axes for this plot, got {ax!r}")
    return axes


def figure_of(ax: Any) -> "Figure":
    # The first may be a subfigure.
    return ax.figure.figure


def colors_of(n_classes: int) -> np.ndarray:
    """(K, 3) colours from 0 to 1, the same as in a class GeoTIFF."""
    return class_colors(n_classes) / 255


def class_colors_of(legend: Legend) -> np.ndarray:
    return np.array(legend.colors)[legend.in_use] / 255


def class_legend(ax: Any, counts: np.ndarray, legend: Legend) -> None:
    """Each class's colour and share, beside the axes; of very many classes, the largest."""
    colors, shares = class_colors_of(legend), counts / max(counts.sum(), 1)
    names = list(map(literal, shortened(list(legend.values), _LONGEST_NAME) or range(len(counts))))
    listed = np.sort(np.argsort(-counts, kind="stable")[:_MOST_IN_LEGEND])
    patch = matplotlib("patches").Patch
    ax.legend(
        handles=[
            patch(color=colors[k], label=f"{names[k]}: {_percent(shares[k])}") for k in listed
        ],
        title="Class" if len(listed) == len(counts) else f"Largest of {len(counts)} classes",
        ncols=math.ceil(len(listed) / _LEGEND_ROWS),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        alignment="left",
        borderaxespad=0,
        columnspacing=1,
        handlelength=1,
        fontsize="small",
        frameon=False,
    )


def _percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"


def whole_ticks(axis: Any, most: int = 10) -> None:
    locator = matplotlib("ticker").MaxNLocator
    axis.set_major_locator(locator(most, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def date_ticks(axis: Any, most: int) -> None:
    dates = matplotlib("dates")
    locator = dates.AutoDateLocator(minticks=2, maxticks=most)
    axis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


def literal(text: Any) -> str:
    """Users' text, in which matplotlib must not take dollar signs for mathematics."""
    return str(text).replace("$", r"\$")


def check_format(path: Location) -> None:
    """Refuse, before any long work, a plot that could not be drawn or saved at `path`."""
    matplotlib("figure")
    if suffix_of(path) not in _FORMATS:
        raise ValueError(
            f"Cannot write {redact(path)}: a plot's name must end in one of {', '.join(_FORMATS)}."
        )


def save(figure: "Figure", path: Location) -> None:
    """Write a figure to a path or fsspec URL, as PNG, PDF, SVG, JPEG or WebP by its suffix.

    An existing file is replaced, in one step.
    """
    check_format(path)
    # Names stay text, which can be searched and edited, and which a viewer has the fonts for.
    as_text = require("matplotlib", "plot", "Plotting").rc_context({"svg.fonttype": "none"})
    with atomic_output(path) as staged, as_text, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        lacking = find_fonts(figure)
        figure.savefig(staged, bbox_inches="tight")
    if lacking and suffix_of(path) != ".svg":
        warnings.warn(
            f"No installed font has {lacking[:20]!r}, so {redact(path)} shows boxes there. Install "
            "one, such as Noto Sans, or save the plot as .svg, which keeps the text.",
            stacklevel=2,
        )
