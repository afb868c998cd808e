"""Results on standard output, for people or as JSON."""

import json
import re
import sys
from collections.abc import Callable, Sequence
from itertools import accumulate, takewhile
from typing import Any

import numpy as np
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from kexp_dask._messages import (
    MANY_PASSES,
    left_out_in_words,
    listing,
    reasons,
    short_name,
    shortened,
)
from kexp_dask.cli.supervision import printable
from kexp_dask.estimators.catalogue import NAMED
from kexp_dask.io.legend import hex_of
from kexp_dask.io.storage.documents import plain
from kexp_dask.io.vectors.fields import COVER
from kexp_dask.io.write.palette import class_colors

Column = tuple[str, list[Any]]  # a heading and cells

_WIDTH_IN_A_FILE = 200
_GAP = 2
_LONGEST_HEADING = 14
_MOST_DISAGREEMENTS = 10
_SYMBOLS = {"theta": "θ", "lambda": "λ"}


def print_result(
    result: dict[str, Any], as_json: bool, for_people: Callable[[dict[str, Any]], None]
) -> None:
    if as_json:
        print(json.dumps(plain(result), indent=2, allow_nan=False), flush=True)
        return
    for_people(result)
    if outputs := result.get("outputs"):
        print_line(f"Wrote {', '.join(outputs.values())}")


def print_line(text: str) -> None:
    _console().print(printable(text), soft_wrap=True)


def print_facts(facts: dict[str, Any]) -> None:
    """A name and a value on each line, for the values that are there."""
    width = max(map(len, facts)) + _GAP
    for name, value in facts.items():
        if value not in (None, ""):
            line = Text.assemble((name.ljust(width), "bold"), printable(str(value)))
            _console().print(line, soft_wrap=True)


def print_columns(columns: Sequence[tuple[str, Sequence[str | Text]]]) -> None:
    """A table from its columns, each a heading and cells."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, _GAP - 1))
    for heading, _ in columns:
        table.add_column(Text(heading), justify="right", overflow="fold")
    for row in zip(*(cells for _, cells in columns), strict=True):
        table.add_row(*row)
    _console().print(table)


def print_summary(summary: dict[str, Any]) -> None:
    print_line(_headline(summary))
    if "grouping" in summary:
        print_line(f"Read {summary['grouping']}")
    if "obscured" in summary:
        print_line(f"Left out by the cloud layer: {shares_in_words(summary['obscured'])}")
    is_named = summary["method"] == NAMED
    if not is_named and (
        "notes" in summary or summary.get("smooth") or summary.get("scale") == "log"
    ):
        print_line(_settings(summary))
    for note in () if is_named else summary.get("notes", ()):
        print_line(note)
    if is_named:
        print_columns(_size_columns(summary)[:-1])
    else:
        _print_classes(_size_columns(summary), _feature_columns(summary))
    for each in summary["classes"]:
        if each.get("members"):
            print_line(f"class {each['class']}: {listing(each['members'])}")
    if left_out := summary.get("left_out"):
        print_line(f"Left out: {reasons(left_out)}")
    if "converged" in summary:
        print_line(_convergence(summary))
    if "held_out_by" in summary:
        _print_labels(summary)


def _print_labels(summary: dict[str, Any]) -> None:
    accuracy, kind = summary["held_out_accuracy"], summary["held_out_by"]
    held_out = f"unknown: no class has a second of the {kind} to hold out and score"
    if accuracy is not None:
        held_out = f"{accuracy:.1%}, with {kind} held out one at a time"
    print_line("")
    unused = left_out_in_words(summary["reference_left_out"])
    print_facts({"Held-out accuracy": held_out, "Labels left out": unused})
    for note in summary["notes"]:
        print_line(note)
    if shown := summary["disagreements"][:_MOST_DISAGREEMENTS]:
        print_line("")
        print_line(
            "These labels disagree with the rest. Check them, since such are often mistakes:"
        )
        writers: dict[str, Any] = {
            COVER: printable,
            "looks_like": printable,
            "confidence": "{:.0%}".format,
        }
        writers |= {"row": str, "column": str, "x": "{:.10g}".format, "y": "{:.10g}".format}
        print_columns(
            [
                (key.replace("_", " "), [Text(write(each[key])) for each in shown])
                for key, write in writers.items()
                if key in shown[0]
            ]
        )
        if n_hidden := len(summary["disagreements"]) - len(shown):
            print_line(f"--json has {n_hidden} more.")


def shares_in_words(shares: dict[str, float]) -> str:
    return ", ".join(f"{share:.1%} {cause}" for cause, share in shares.items())


def figure(value: float) -> str:
    """Four significant digits, and whole numbers in full."""
    if np.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"


def _console() -> Console:
    width = None if sys.stdout.isatty() else _WIDTH_IN_A_FILE
    return Console(markup=False, emoji=False, highlight=False, width=width)


def _print_classes(sizes: list[Column], features: list[Column]) -> None:
    """The centres go beside the sizes, or below them if only then they all fit."""
    n_beside = _count_fitting(sizes, features)
    margin = [sizes[0], sizes[-1]]  # the classes and the legend
    n_below = _count_fitting(margin, features)
    rest = features[n_below:]
    if n_beside < len(features) and _count_fitting(margin, rest) == len(rest):
        print_columns(sizes[:-1])
        for part in filter(None, (features[:n_below], rest)):
            print_line("")
            print_columns(margin + part)
        return
    print_columns(sizes + features[:n_beside])
    if n_hidden := len(features) - n_beside:
        print_line(f"{n_hidden:,} more of {len(features):,} features do not fit here: see --json.")


def _count_fitting(margin: list[Column], features: list[Column]) -> int:
    room = _console().width + _GAP - sum(map(_width, margin))
    return sum(1 for _ in takewhile(room.__ge__, accumulate(map(_width, features))))


def _headline(summary: dict[str, Any]) -> str:
    line = f"{summary['method']}: {summary['n_labelled']:,} {summary['unit']}"
    line += f" in {summary['n_clusters']} classes"
    if summary["n_skipped"]:
        line += f", {summary['n_skipped']:,} missing"
    return line


def _settings(summary: dict[str, Any]) -> str:
    scale, smooth = summary["scale"] or "none", summary["smooth"] or 0
    return (
        f"Settings: --method {summary['method']} --scale {scale} --smooth {smooth}"
        + " --missing partial" * (summary["missing"] == "partial")
    )


def _convergence(summary: dict[str, Any]) -> str:
    ending = "Converged" if summary["converged"] else "Not converged"
    if summary.get("quick"):
        return f"{ending} on the sample: a quick fit, with no pass over all {summary['unit']}"
    line = f"{ending} after {summary['n_iter']} pass{'es' * (summary['n_iter'] != 1)}"
    is_slow = summary["n_iter"] >= MANY_PASSES and summary["unit"] != "series"
    return line + ". --quick would make none." * is_slow


def _size_columns(summary: dict[str, Any]) -> list[Column]:
    classes, footers = summary["classes"], summary["per_feature"]
    numbers = [Text(printable(str(each.get("name", each["class"])))) for each in classes]
    if sys.stdout.isatty():
        # The colours of the class map, as its legend.
        for number, each, color in zip(numbers, classes, class_colors(len(classes)), strict=True):
            number.append(" ■", each.get("color") or hex_of(color))
    columns: list[Column] = [
        ("class", numbers),
        *([("value", [str(each["class"]) for each in classes])] * ("name" in classes[0])),
        (summary["unit"], [f"{each['count']:,}" for each in classes]),
        ("share", [f"{each['share']:.1%}" for each in classes]),
    ]
    if classes[0]["area_km2"] is not None:
        columns.append(("km²", [figure(each["area_km2"]) for each in classes]))
    if "n_reference" in classes[0]:
        columns.append(("labels", [f"{each['n_reference']:,}" for each in classes]))
    if "gamma" in classes[0]:
        peaks = [np.argmax(each["scedasis"]) / (len(each["scedasis"]) - 1) for each in classes]
        columns += [
            ("index γ", [figure(each["gamma"]) for each in classes]),
            ("scale", [figure(each["scale"]) for each in classes]),
            ("peak in period", [f"{peak:.0%}" for peak in peaks]),
        ]
    columns = [(heading, cells + [""] * len(footers)) for heading, cells in columns]
    if "center" in classes[0]:
        legend = Text("centre").append("\nτ" * ("tau" in classes[0]), "dim")
        columns.append(("", [legend] * len(classes) + [_SYMBOLS.get(key, key) for key in footers]))
    return columns


def _feature_columns(summary: dict[str, Any]) -> list[Column]:
    columns = []
    for position, heading in enumerate(_headings(summary)):
        cells = [Text(figure(each["center"][position])) for each in summary["classes"]]
        for cell, each in zip(cells, summary["classes"], strict=True):
            if "tau" in each and not np.isnan(each["tau"][position]):
                cell.append(f"\n{each['tau'][position]:.2f}", "dim")
        cells += [Text(figure(values[position])) for values in summary["per_feature"].values()]
        columns.append((heading, cells))
    return columns


def _headings(summary: dict[str, Any]) -> list[str]:
    """A band of a stack has its date on a second line."""
    titles = [
        printable(short_name(each)) for each in summary["descriptions"] or summary["features"]
    ]
    parts = [re.split(r":(?=\d{4})", title, maxsplit=1) for title in titles]
    word = "band " * (summary["unit"] == "pixels")
    bands = [word + band if band.isdecimal() else band for band, *_ in parts]
    pairs = zip(shortened(bands, _LONGEST_HEADING), parts, strict=True)
    return ["\n".join([band, *date]) for band, (_, *date) in pairs]


def _width(column: Column) -> int:
    heading, cells = column
    lines = (line for cell in (heading, *cells) for line in str(cell).split("\n"))
    return max(map(cell_len, lines)) + _GAP
