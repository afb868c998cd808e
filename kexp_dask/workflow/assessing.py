"""The job that names a map's classes and scores it."""

from contextlib import nullcontext
from typing import Any

import pandas as pd

from kexp_dask._messages import LOG
from kexp_dask.metrics import assessment
from kexp_dask.workflow import Computing
from kexp_dask.workflow.destinations import Destinations

_SCORES = ("held_out_accuracy", "held_out_by", "accuracy", "ari", "n_reference", "left_out")


def assess(
    path: str, given: dict[str, Any], destinations: Destinations, computing: Computing = nullcontext
) -> tuple[assessment.Assessment, dict[str, Any]]:
    """The report and its summary. `given` are the arguments of `metrics.assess`."""
    references = given.get("reference")
    references = references if isinstance(references, list) else [references]
    destinations.check_paths([path, *filter(None, [*references, given.get("names")])])
    with computing():
        report = assessment.assess(path, **given)
        if destinations.output:
            LOG.info(f"writing {destinations.output}")
            report.write(destinations.output, cog=destinations.cog)
        if destinations.table:
            report.write_clusters(destinations.table)
        destinations.draw(lambda plot: plot.assessment(report))
        confusion = report.confusion
        if confusion is not None:
            confusion = {"classes": list(confusion.index), "counts": confusion.to_numpy()}
        return report, {key: getattr(report, key) for key in _SCORES} | {
            "confusion": confusion,
            "classes": _records(report.classes),
            "clusters": _records(report.clusters),
            "notes": report.notes,
            "outputs": destinations.shown(),
        }


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    cells = table.reset_index().astype(object)
    return cells.where(cells.notna(), None).to_dict("records")
