"""The commands and their help. Each imports its work late, so that --help is quick."""

from typing import Annotated, Any

import typer

from kexp_dask._version import __version__
from kexp_dask.cli import values
from kexp_dask.cli.declaring import StrictCommand, command
from kexp_dask.cli.method_options import MapMethodChoice, MethodChoice, SeriesMethodChoice
from kexp_dask.cli.options import (
    AnyReading,
    Cache,
    Checkpoint,
    Cog,
    ColoredLabels,
    Finishing,
    Fitting,
    InputOptions,
    Labels,
    ModelOutput,
    NoLabels,
    Overwrite,
    Plot,
    Referring,
    RowOptions,
    RowWriting,
    Running,
    Sampling,
    ScaledFitting,
    SeriesOptions,
    Smooth,
    Writing,
    fitting,
    reading,
    writing,
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)

Inputs = Annotated[
    list[str],
    typer.Argument(
        metavar="INPUT...",
        help="A satellite product, a raster, a store or a table; or several bands or scenes.",
    ),
]
Points = Annotated[
    str,
    writing(
        "--output",
        "-o",
        metavar="PATH",
        help="The points: .gpkg, .geojson, .fgb, .csv, .tsv or .parquet.",
    ),
]
Clusters = Annotated[
    int, fitting("--clusters", "-k", min=1, metavar="K", help="The number of classes.")
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"kexp-dask {__version__}")
        raise typer.Exit


@app.callback()
def _kexp(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Cluster imagery, cubes and tables of any size, with K-expectiles and its relatives.

    Start with: kexp view scene.tif. Or without a browser: kexp suggest scene.tif -o places.gpkg,
    fill in their covers, and then kexp map scene.tif --reference places.gpkg -o classes.tif
    """


def _fit(
    inputs: list[str],
    source: InputOptions,
    choice: MethodChoice | SeriesMethodChoice,
    parameters: dict[str, Any],
    outputs: Writing,
    model: str | None,
    running: Running,
    as_map: bool = False,
    labels: dict[str, Any] | None = None,
) -> None:
    from kexp_dask.cli.printing import print_result, print_summary
    from kexp_dask.workflow.fitting import fit

    parameters, method = parameters | choice.parameters() | source.parameters(), choice.method.value
    if labels:
        from kexp_dask.workflow.naming import name_map

        to, parameters = outputs.destinations(model=model), parameters | {"method": method}
        summary = name_map(source.inputs(inputs), labels, parameters, to, running.computing())
    else:
        to = outputs.destinations(model=model, checkpoint=parameters.get("checkpoint"))
        computing = running.computing(to.checkpoint)
        summary = fit(source.inputs(inputs), method, parameters, to, computing, as_map)
    print_result(summary, running.json, print_summary)


def _fitting_command(name: str, choice: type[MethodChoice], description: str) -> None:
    """`fit` and `map` differ only in their defaults, and in that `map` takes labels."""
    as_map = name == "map"

    def fit(
        inputs: Inputs,
        *,
        labels: NoLabels,
        outputs: RowWriting,
        model: ModelOutput = None,
        smooth: Smooth = None,
        clusters: Clusters = 8,
        shared: ScaledFitting,
        quick: Annotated[
            bool, fitting("--quick", help="Converge on a sample alone: two reads in all.")
        ] = False,
        init: Annotated[
            str | None,
            fitting(metavar="MODEL", help="Start from this model, and keep its classes."),
        ] = None,
        cache: Cache = None,
        checkpoint: Checkpoint = None,
        method: MethodChoice,
        source: RowOptions,
        running: Running,
    ) -> None:
        given = values.given(n_clusters=clusters, smooth=smooth, cache=cache, checkpoint=checkpoint)
        given |= values.given(quick=quick or None, init=init)
        given |= shared.parameters()
        _fit(inputs, source, method, given, outputs, model, running, as_map, labels.given())

    fit.__annotations__ |= {"method": choice, "labels": ColoredLabels if as_map else NoLabels}
    app.command(name, cls=StrictCommand, help=description)(command(fit))


_fitting_command(
    "map",
    MapMethodChoice,
    "Make a land-cover map: of clusters, or with --reference of named classes.",
)
_fitting_command("fit", MethodChoice, "Find the classes in a scene, a cube or a table.")


@app.command(cls=StrictCommand)
@command
def view(
    inputs: Inputs,
    *,
    folder: Annotated[
        str | None,
        writing(
            "--folder",
            "-o",
            metavar="PATH",
            help="For the labels and the exports. Default: the input's name, with -map.",
        ),
    ] = None,
    port: Annotated[
        int, writing(min=0, max=65535, metavar="N", help="On 127.0.0.1; 0 for any that is free.")
    ] = 0,
    browser: Annotated[
        bool, writing("--browser/--no-browser", help="Open the page, or only print its address.")
    ] = True,
    model: Annotated[
        str | None, fitting(metavar="PATH", help="Show this model's map, in place of new clusters.")
    ] = None,
    clusters: Annotated[
        int, fitting("--clusters", "-k", min=1, metavar="K", help="The number of clusters to show.")
    ] = 8,
    seed: Annotated[int, fitting(min=0, metavar="N", help="Seeds all random choices.")] = 0,
    source: RowOptions,
    running: Running,
) -> None:
    """See a scene in the browser, and name its map by clicking."""
    from kexp_dask.cli.viewing import show

    options = {"model": model, "n_clusters": clusters, "random_state": seed} | source.parameters()
    show(source.inputs(inputs), folder, options, port, browser, running)


@app.command(cls=StrictCommand)
@command
def suggest(
    inputs: Inputs,
    *,
    output: Points,
    n: Annotated[int, writing("-n", min=1, metavar="N", help="The number of places.")] = 20,
    plot: Annotated[
        str | None, writing(metavar="PATH", help="A sheet of their pictures: .png, .pdf or .svg.")
    ] = None,
    overwrite: Overwrite = False,
    labels: Labels,
    seed: Annotated[int, fitting(min=0, metavar="N", help="Seeds all random choices.")] = 0,
    source: RowOptions,
    running: Running,
) -> None:
    """Find the places whose labels would help most, to give to map --reference."""
    from kexp_dask.cli.printing import print_result
    from kexp_dask.cli.reports import print_places
    from kexp_dask.workflow.naming import suggest

    to = Writing(output, plot=plot, overwrite=overwrite).destinations()
    parameters = source.parameters() | {"random_state": seed}
    found = suggest(source.inputs(inputs), n, labels.given(), parameters, to, running.computing())
    print_result(found, running.json, print_places)


@app.command(cls=StrictCommand)
@command
def predict(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A file that --model wrote.")],
    inputs: Inputs,
    *,
    outputs: RowWriting,
    smooth: Smooth = None,
    source: AnyReading,
    by_position: Annotated[
        bool, reading("--by-position", help="Match features by order, whatever their names.")
    ] = False,
    skip_misfits: Annotated[
        bool, writing("--skip-misfits", help="Leave unclassed whatever fits no cluster.")
    ] = False,
    running: Running,
) -> None:
    """Label new data with a saved model."""
    from kexp_dask.cli.printing import print_result, print_summary
    from kexp_dask.workflow.fitting import predict

    parameters, to = source.parameters() | values.given(smooth=smooth), outputs.destinations()
    how = running.computing(), by_position, skip_misfits
    found = predict(model, source.inputs(inputs), parameters, to, *how)
    print_result(found, running.json, print_summary)


@app.command(cls=StrictCommand)
@command
def assess(
    classes: Annotated[str, typer.Argument(metavar="MAP", help="A map that -o wrote.")],
    *,
    referring: Referring,
    output: Annotated[
        str | None,
        writing(
            "--output",
            "-o",
            metavar="PATH",
            help="The merged map with its legend: .tif, .zarr or .png; or as polygons, .gpkg.",
        ),
    ] = None,
    cog: Cog = False,
    finishing: Finishing,
    table: Annotated[
        str | None,
        writing(metavar="PATH", help="A table of the clusters, to edit and give as --names."),
    ] = None,
    zone_table: Annotated[
        str | None, writing(metavar="PATH", help="The table of --zones: .csv, .tsv or .parquet.")
    ] = None,
    plot: Plot = None,
    overwrite: Overwrite = False,
    running: Running,
) -> None:
    """Name a map's classes from reference data, merge them, and score the map."""
    from kexp_dask.cli.printing import print_result
    from kexp_dask.cli.reports import print_assessment
    from kexp_dask.workflow.assessing import assess

    to = Writing(output, cog, plot, overwrite).destinations(table=table, zone_table=zone_table)
    given = values.given(**vars(referring), **vars(finishing))
    report, summary = assess(classes, given, to, running.computing())
    print_result(summary, running.json, lambda _: print_assessment(report))


@app.command(cls=StrictCommand)
@command
def sample(
    classes: Annotated[str, typer.Argument(metavar="MAP", help="A map that -o wrote.")],
    *,
    output: Points,
    sampling: Sampling,
    overwrite: Overwrite = False,
    running: Running,
) -> None:
    """Draw random points in each class of a map, to label and give to assess."""
    from kexp_dask.cli.printing import print_result
    from kexp_dask.cli.reports import print_sample
    from kexp_dask.workflow.assessing import sample

    to = Writing(output, overwrite=overwrite).destinations()
    summary = sample(classes, sampling.parameters(), to, running.computing())
    print_result(summary, running.json, print_sample)


@app.command(cls=StrictCommand)
@command
def select(
    inputs: Inputs,
    *,
    clusters: Annotated[
        str, fitting("--clusters", "-k", metavar="LIST", help="Numbers of classes to try.")
    ] = "2..12",
    shared: ScaledFitting,
    method: MethodChoice,
    plot: Plot = None,
    overwrite: Overwrite = False,
    source: RowOptions,
    running: Running,
) -> None:
    """Score each number of classes on a sample, and recommend one."""
    from kexp_dask.cli.printing import print_result
    from kexp_dask.cli.reports import print_selection
    from kexp_dask.workflow.fitting import select

    ks, to = values.counts("-k", clusters), Writing(plot=plot, overwrite=overwrite).destinations()
    parameters = shared.parameters() | method.parameters() | source.parameters()
    found = select(source.inputs(inputs), ks, method.method, parameters, to, running.computing())
    print_result(found, running.json, print_selection)


@app.command(cls=StrictCommand)
@command
def extremes(
    inputs: Inputs,
    *,
    outputs: Writing,
    model: ModelOutput = None,
    clusters: Clusters = 8,
    shared: Fitting,
    cache: Cache = None,
    checkpoint: Checkpoint = None,
    method: SeriesMethodChoice,
    source: SeriesOptions,
    running: Running,
) -> None:
    """Group time series by their extremes: the columns of a table, or the pixels of a cube."""
    given = values.given(n_clusters=clusters, cache=cache, checkpoint=checkpoint)
    _fit(inputs, source, method, given | shared.parameters(), outputs, model, running)


@app.command(cls=StrictCommand)
@command
def info(inputs: Inputs, *, source: RowOptions, running: Running) -> None:
    """Describe a data file as it would be read, or a model."""
    from kexp_dask.cli.printing import print_result
    from kexp_dask.cli.reports import print_description
    from kexp_dask.workflow.describing import describe

    feature_dim = source.parameters().get("feature_dim")
    facts = describe(source.inputs(inputs), feature_dim, running.computing())
    print_result(facts, running.json, print_description)
