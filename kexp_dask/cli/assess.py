"""kexp assess"""

from typing import Any

import pandas as pd
from rich.text import Text

from kexp_dask.cli.cluster import computing
from kexp_dask.cli.destinations import Destinations
from kexp_dask.cli.options import Referring, Running
from kexp_dask.cli.printing import (
    figure,
    print_columns,
    print_facts,
    print_json,
    print_line,
    print_outputs,
)
from kexp_dask.cli.progress import LOG
from kexp_dask.cli.supervision import printable
from kexp_dask.io import tables
from kexp_dask.metrics.assessment import Assessment, assess

_LEFT_OUT = {
    "disputed_pixels": "pixels that two classes claim",
    "unmapped_pixels": "pixels where the map has no data",
    "shapes_outside": "points or polygons outside the map",
    "shapes_without_class": "points or polygons with no class",
    "shapes_without_pixel": "points or polygons with no pixel's centre of their own",
    "lines": "lines",
}
# A column's heading, and how to write its values.
_SHOWN: dict[str, tuple[str, Any]] = {
    "name": ("name", str),
    "value": ("value", "{:.0f}".format),
    "count": ("pixels", "{:,.0f}".format),
    "share": ("share", "{:.1%}".format),
    "area_km2": ("km²", figure),
    "n_reference": ("reference", "{:,.0f}".format),
    "agreement": ("agreeing", "{:.1%}".format),
    "users_accuracy": ("user's", "{:.1%}".format),
    "producers_accuracy": ("producer's", "{:.1%}".format),
}
_MOST_CONFUSED = 20  # classes, beyond which the matrix cannot be read in a terminal


def run(path: str, referring: Referring, destinations: Destinations, running: Running) -> None:
    destinations.check_paths([path, *referring.files()])
    if destinations.table:
        tables.check_table_suffix(destinations.table)
    with computing(running):
        report = assess(path, **referring.parameters())
        if output := destinations.options.output:
            LOG.info(f"writing {output}")
            report.write(output, cog=destinations.options.cog)
        if destinations.table:
            report.write_clusters(destinations.table)
        destinations.draw(_figure, report)
        summary = _summarise(report) | {"outputs": destinations.shown()}
    if running.json:
        print_json(summary)
    else:
        _print(report)
        print_outputs(summary["outputs"])


def _figure(report: Assessment) -> Any:
    from kexp_dask import plot

    return plot.assessment(report)


def _summarise(report: Assessment) -> dict[str, Any]:
    scores = ("held_out_accuracy", "held_out_by", "accuracy", "ari", "n_reference", "left_out")
    confusion = report.confusion
    if confusion is not None:
        confusion = {"classes": list(confusion.index), "counts": confusion.to_numpy()}
    return {key: getattr(report, key) for key in scores} | {
        "confusion": confusion,
        "classes": _records(report.classes),
        "clusters": _records(report.clusters),
        "notes": report.notes,
    }


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    cells = table.reset_index().astype(object)
    return cells.where(cells.notna(), None).to_dict("records")


def _print(report: Assessment) -> None:
    if report.confusion is not None:
        held_out = f"unknown: there is only one of the {report.held_out_by} to hold out"
        if report.held_out_accuracy is not None:
            held_out = (
                f"{report.held_out_accuracy:.1%}, with {report.held_out_by} held out one at a time"
            )
        if report._named:
            held_out += ", but not from the names that were given"
        left_out = (f"{n:,} {_LEFT_OUT[cause]}" for cause, n in report.left_out.items() if n)
        print_facts(
            {
                "Held-out accuracy": held_out,
                "Overall accuracy": f"{report.accuracy:.1%}, on the pixels that gave the names",
                "ARI of the clusters": f"{report.ari:.3f}",
                "Reference": f"{report.n_reference:,} pixels",
                "Left out": "; ".join(left_out),
            }
        )
        print_line("")
    _print_table(report.clusters, "cluster")
    print_line("")
    _print_table(report.classes, "class")
    if report.confusion is not None and len(report.confusion) <= _MOST_CONFUSED:
        print_line("")
        print_line("Pixels by the reference's class (down) and the map's (across):")
        columns = [
            (printable(name), [f"{n:,}" for n in cells]) for name, cells in report.confusion.items()
        ]
        print_columns([("", _texts(report.confusion.index)), *columns])
    for note in report.notes:
        print_line(note)


def _print_table(table: pd.DataFrame, heading: str) -> None:
    columns = [
        (title, _texts("-" if pd.isna(cell) else write(cell) for cell in table[key]))
        for key, (title, write) in _SHOWN.items()
        if key in table and table[key].notna().any()
    ]
    print_columns([(heading, _texts(table.index)), *columns])


def _texts(cells: Any) -> list[Text]:
    return [Text(printable(str(cell))) for cell in cells]
