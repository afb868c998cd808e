"""The jobs that name a map's classes and score it, and draw the points for that."""

from contextlib import nullcontext
from itertools import chain
from typing import Any

import pandas as pd

from kexp_dask._messages import LOG, ArgumentError, arg
from kexp_dask.inputs.overlays.class_names import in_order
from kexp_dask.inputs.overlays.known import files_among
from kexp_dask.io.vectors.fields import STRATUM, STRATUM_AREA, WEIGHT
from kexp_dask.metrics import assessment, sampling
from kexp_dask.outputs import check_named_map
from kexp_dask.workflow import Computing
from kexp_dask.workflow.destinations import Destinations
from kexp_dask.workflow.summary import records

_SCORES: tuple[str, ...] = (
    "held_out_accuracy",
    "held_out_by",
    "accuracy",
    "ari",
    "n_reference",
    "left_out",
)
_SCORES += ("weighted_accuracy", "weighted_accuracy_margin", "strata_from", "quote")


def assess(
    path: str, given: dict[str, Any], destinations: Destinations, computing: Computing = nullcontext
) -> tuple[assessment.Assessment, dict[str, Any]]:
    """The report and its summary. `given` are the arguments of `metrics.assess`."""
    others = (files_among(given.get(key)) for key in ("reference", "names", "zones", "model"))
    destinations.check_paths([path, *chain.from_iterable(others)])
    if destinations.output:
        check_named_map(destinations.output, cog=destinations.cog)
    if destinations.zone_table and not given.get("zones"):
        raise ArgumentError(f"{arg('zone_table')} needs {arg('zones')}.")
    with computing():
        report = assessment.assess(path, **given)
        if given.get("names") and not report.names:
            raise ArgumentError(f"{arg('names')} gives no cluster a name: fill in its column name.")
        if not (report.names or destinations.table):
            raise ArgumentError(
                f"There is nothing to name the clusters by: give {arg('reference')}, "
                f"{arg('names')} or both. {arg('table')} writes a blank table of names."
            )
        if destinations.output:
            LOG.info(f"writing {destinations.output}")
            report.write(destinations.output, cog=destinations.cog)
        if destinations.table:
            report.write_clusters(destinations.table)
        if destinations.zone_table:
            report.write_zones(destinations.zone_table)
        destinations.draw(lambda plot: plot.assessment(report))
        confusion = report.confusion
        if confusion is not None:
            confusion = {"classes": list(confusion.index), "counts": confusion.to_numpy()}
        return report, {key: getattr(report, key) for key in _SCORES} | {
            "confusion": confusion,
            "classes": records(report.classes),
            "clusters": records(report.clusters),
            "strata": records(report.strata),
            "zones": records(report.zones),
            "zone_field": report.zone_field,
            "notes": report.notes,
            "outputs": destinations.shown(),
        }


def sample(
    path: str, given: dict[str, Any], destinations: Destinations, computing: Computing = nullcontext
) -> dict[str, Any]:
    """Write the points, and summarise them. `given` are arguments of `stratified_sample`."""
    destinations.check_paths([path])
    with computing():
        points = sampling.stratified_sample(path, output=destinations.output, **given)
    groups = points.groupby(STRATUM)
    strata = pd.DataFrame(
        {
            "share": groups[WEIGHT].sum() / points[WEIGHT].sum(),
            "area_km2": groups[STRATUM_AREA].first() / 1e6,
            "n_points": groups.size(),
            "weight": groups[WEIGHT].first(),
        }
    )
    strata = strata.loc[in_order(strata.index)]
    return {"n_points": len(points), "strata": records(strata), "outputs": destinations.shown()}
