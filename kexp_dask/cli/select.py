"""kexp select"""

import math
from typing import Any

from kexp_dask.cli.cluster import computing
from kexp_dask.cli.destinations import Destinations
from kexp_dask.cli.method_options import MethodChoice
from kexp_dask.cli.models import estimator_of_rows
from kexp_dask.cli.options import InputOptions, Running
from kexp_dask.cli.printing import figure, print_columns, print_json, print_line, print_outputs
from kexp_dask.cli.progress import LOG
from kexp_dask.cli.sources import expand_patterns, open_input
from kexp_dask.selection import Selection, select_k

_HEADINGS = {
    "silhouette": "silhouette ↑",
    "davies_bouldin": "Davies–Bouldin ↓",
    "calinski_harabasz": "Calinski–Harabasz ↑",
}


def run(
    inputs: list[str],
    reading: InputOptions,
    choice: MethodChoice,
    ks: list[int],
    parameters: dict[str, Any],
    destinations: Destinations,
    running: Running,
) -> None:
    parameters = parameters | choice.parameters() | reading.parameters()
    estimator_of_rows(choice.method, parameters)  # Refuses the options of other methods.
    paths = expand_patterns(inputs, reading)
    destinations.check_paths([*paths, *reading.files()])
    source = open_input(paths, reading, parameters.get("feature_dim"))
    with computing(running):
        LOG.info("sampling")
        selection = select_k(source.data, ks, choice.method.value, **parameters)
        destinations.draw(_figure, selection)
    _report(selection, choice.method.value, destinations, running.json)


def _figure(selection: Selection) -> Any:
    from kexp_dask import plot

    return plot.selection(selection)


def _report(selection: Selection, method: str, destinations: Destinations, as_json: bool) -> None:
    table, best = selection.table, selection.recommended
    if as_json:
        scores = table.rename_axis("n_clusters").reset_index().to_dict("records")
        result = {"method": method, "n_sampled": selection.n_rows, "recommended": best}
        print_json(result | {"scores": scores, "outputs": destinations.shown()})
        return
    columns = [
        (
            _HEADINGS.get(name, name),
            ["" if math.isnan(score) else figure(score) for score in scores],
        )
        for name, scores in table.items()
    ]
    print_columns([("K", [f"* {k}" if k == best else str(k) for k in table.index]), *columns])
    print_line(f"Recommended: -k {best}, by {method} on a sample of {selection.n_rows:,} rows")
    print_outputs(destinations.shown())
