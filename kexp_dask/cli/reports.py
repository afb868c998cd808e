"""What `assess`, `sample`, `suggest`, `select` and `info` print for people."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from dask.utils import format_bytes
from rich.text import Text

from kexp_dask._messages import left_out_in_words, listing, places_for, reasons
from kexp_dask.cli.printing import (
    figure,
    print_columns,
    print_facts,
    print_line,
    print_summary,
    shares_in_words,
)
from kexp_dask.cli.supervision import printable
from kexp_dask.workflow.describing import ENCODING

if TYPE_CHECKING:
    from kexp_dask.metrics.assessment import Assessment

# A column's heading, and how to write its values.
_SHOWN: dict[str, tuple[str, Any]] = {
    "name": ("name", str),
    "named_after": ("named after", "{:.0f}".format),
    "value": ("value", "{:.0f}".format),
    "count": ("pixels", "{:,.0f}".format),
    "share": ("share", "{:.1%}".format),
    "area_km2": ("km²", figure),
    "n_reference": ("reference", "{:,.0f}".format),
    "n_points": ("points", "{:,.0f}".format),
    "weight": ("pixels for each", "{:,.1f}".format),
    "agreement": ("agreeing", "{:.1%}".format),
    "users_accuracy": ("user's", "{:.1%}".format),
    "producers_accuracy": ("producer's", "{:.1%}".format),
}
# The same, for a figure and its margin.
_ESTIMATED: dict[tuple[str, str], tuple[str, Any]] = {
    ("estimated_area_km2", "estimated_area_margin_km2"): ("estimated km²", None),
    ("estimated_share", "estimated_share_margin"): ("share", "{:.1%}".format),
    ("weighted_users_accuracy", "weighted_users_accuracy_margin"): ("user's", "{:.1%}".format),
    ("weighted_producers_accuracy", "weighted_producers_accuracy_margin"): (
        "producer's",
        "{:.1%}".format,
    ),
}
_SCORES = {
    "silhouette": "silhouette ↑",
    "davies_bouldin": "Davies–Bouldin ↓",
    "calinski_harabasz": "Calinski–Harabasz ↑",
}
_MOST_CONFUSED = 20  # classes, beyond which the matrix cannot be read in a terminal
_MOST_ZONES, _MOST_ACROSS = 100, 8


def print_assessment(report: "Assessment") -> None:
    if report.confusion is not None:
        print_facts(
            {
                "Weighted accuracy": _weighted(report),
                **_plain_accuracies(report),
                "ARI of the clusters": f"{report.ari:.3f}",
                "Reference": f"{report.n_reference:,} pixels",
                "Left out": left_out_in_words(report.left_out),
                "Quote": _to_quote(report),
            }
        )
        print_line("")
    _print_table(report.clusters, "cluster")
    print_line("")
    _print_table(report.classes, "class")
    if report.weighted_accuracy is not None:
        print_line("")
        print_line("Weighted by area, with 95% intervals:")
        _print_estimates(report.classes)
    if report.confusion is not None and len(report.confusion) <= _MOST_CONFUSED:
        print_line("")
        print_line("Pixels by the reference's class (down) and the map's (across):")
        columns = [
            (printable(name), [f"{n:,}" for n in cells]) for name, cells in report.confusion.items()
        ]
        print_columns([("", _texts(report.confusion.index)), *columns])
    if report.zones is not None:
        print_line("")
        _print_zones(report.zones, report.zone_field)
    for note in report.notes:
        print_line(note)


def _plain_accuracies(report: "Assessment") -> dict[str, str]:
    overall = f"{report.accuracy:.1%}"
    if report.was_named:
        return {"Overall accuracy": f"{overall}; too high if this reference gave the names"}
    held_out = f"unknown: there is only one of the {report.held_out_by} to hold out"
    if report.held_out_accuracy is not None:
        held_out = (
            f"{report.held_out_accuracy:.1%}, with {report.held_out_by} held out one at a time"
        )
    if report.given_names:
        held_out += ", but not from the names that were given"
    overall += ", on the pixels that gave the names"
    return {"Held-out accuracy": held_out, "Overall accuracy": overall}


def _weighted(report: "Assessment") -> str | None:
    if report.weighted_accuracy is None:
        return None
    interval = f"{report.weighted_accuracy:.1%} ± {report.weighted_accuracy_margin:.1%}"
    strata = "the sample's strata" if report.strata_from == "sample" else "the map's classes"
    return f"{interval} (95%), by the areas of {strata}"


def _to_quote(report: "Assessment") -> str:
    plain = f"the {'overall' if report.was_named else 'held-out'} accuracy"
    if report.quote == "weighted_accuracy":
        return f"the weighted figures if the points are random, or else {plain}"
    which = plain if report.quote else "neither accuracy"
    return f"{which}. Intervals need random points alone: see kexp sample"


def _print_estimates(classes: pd.DataFrame) -> None:
    columns = [("class", _texts(classes.index))]
    for keys, (title, write) in _ESTIMATED.items():
        pairs = classes[list(keys)].to_numpy()
        write = write or places_for(np.nanmax(pairs[:, 1], initial=0))
        cells = ["-" if math.isnan(each) else f"{write(each)} ± {write(by)}" for each, by in pairs]
        columns += [(title, _texts(cells))] if set(cells) != {"-"} else []
    print_columns(columns)


def _print_zones(zones: pd.DataFrame, field: str | None) -> None:
    key = "area_km2" if zones.area_km2.notna().any() else "count"
    unit, write = _SHOWN[key]
    table = zones[key].unstack(sort=False)
    print_line(f"Mapped {unit} in each zone:")
    shown = table.iloc[:_MOST_ZONES]
    heading = printable(str(field or "zone")), _texts(shown.index)
    columns = [(printable(name), _texts(map(write, cells))) for name, cells in shown.items()]
    for start in range(0, len(columns), _MOST_ACROSS):
        print_columns([heading, *columns[start : start + _MOST_ACROSS]])
    if len(shown) < len(table):
        print_line(f"These are {len(shown)} of {len(table):,} zones: see --zone-table or --json.")


def print_sample(summary: dict[str, Any]) -> None:
    _print_table(pd.DataFrame(summary["strata"]).set_index("stratum"), "stratum")
    print_line(
        f"Fill in the true cover of these {summary['n_points']:,} points, without moving any, "
        "and give them to kexp assess --reference."
    )


def print_places(summary: dict[str, Any]) -> None:
    print_line(
        f"Fill in the cover of these {summary['n_places']:,} places, and give them to kexp map "
        "--reference, with any earlier ones. Leave empty what you cannot tell."
    )


def _print_table(table: pd.DataFrame, heading: str) -> None:
    columns = [
        (title, _texts("-" if pd.isna(cell) else write(cell) for cell in table[key]))
        for key, (title, write) in _SHOWN.items()
        if key in table and table[key].notna().any()
    ]
    print_columns([(heading, _texts(table.index)), *columns])


def _texts(cells: Any) -> list[Text]:
    return [Text(printable(str(cell))) for cell in cells]


def print_selection(summary: dict[str, Any]) -> None:
    table, best = pd.DataFrame(summary["scores"]).set_index("n_clusters"), summary["recommended"]
    columns = [
        (_SCORES.get(name, name), ["" if math.isnan(each) else figure(each) for each in scores])
        for name, scores in table.items()
    ]
    print_columns([("K", [f"* {k}" if k == best else str(k) for k in table.index]), *columns])
    sample = f"a sample of {summary['n_sampled']:,} rows"
    print_line(f"Recommended: -k {best}, by {summary['method']} on {sample}")


def print_description(facts: dict[str, Any]) -> None:
    if facts["kind"] != "model":
        print_facts(_for_people(facts))
        return
    shown = ", ".join(f"{name}={value}" for name, value in facts["parameters"].items())
    keys = "kind", "estimator", "parameters", "workers", "threads"
    print_facts({key: facts[key] for key in keys if key in facts} | {"parameters": shown})
    print_summary(facts)


def _for_people(facts: dict[str, Any]) -> dict[str, Any]:
    shown: dict[str, Any] = {}
    for name, value in facts.items():
        if name in ("shape", "chunks"):
            value = " × ".join(map(str, value))
        elif name == "crs" and value and '"' in value:
            value = value.split('"')[1] + " (--json has its WKT)"
        elif name == "left_out":
            value = reasons(value)
        elif name == "scenes":
            # Those of a lone scene are all the files, which the user has just typed.
            shown |= {f"  {k}": listing(files) for k, files in value.items() if len(value) > 1}
            continue
        elif name == "obscured":
            value = shares_in_words(value)
        elif name == "bytes":
            name, value = "in memory", format_bytes(value)
        elif isinstance(value, bool):
            value = "yes" if value else None
        elif isinstance(value, float):
            value = f"{value:.6g}"
        elif isinstance(value, list | tuple):
            items = [f"{item:.10g}" if isinstance(item, float) else item for item in value]
            value = items[0] if name in ENCODING and len(set(items)) == 1 else listing(items)
        shown[name.replace("_km2", " (km²)").replace("_", " ")] = value
    return shown
