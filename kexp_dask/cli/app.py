"""The commands and their help. Each imports its work late, so that --help is quick."""

from typing import Annotated

import typer

from kexp_dask._version import __version__
from kexp_dask.cli import values
from kexp_dask.cli.declaring import command
from kexp_dask.cli.method_options import MapMethodChoice, MethodChoice, SeriesMethodChoice
from kexp_dask.cli.options import (
    AnyReading,
    Cache,
    Certainty,
    Checkpoint,
    Cog,
    Fitting,
    ModelOutput,
    Overwrite,
    Plot,
    Referring,
    RowOptions,
    Running,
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

    Start with: kexp map scene.tif -k 6 -o classes.tif --model model.json
    """


def _fitting_command(name: str, choice: type[MethodChoice], description: str) -> None:
    """`fit` and `map` differ only in their defaults."""

    def fit(
        inputs: Inputs,
        *,
        outputs: Writing,
        model: ModelOutput = None,
        smooth: Smooth = None,
        certainty: Certainty,
        clusters: Clusters = 8,
        shared: ScaledFitting,
        cache: Cache = None,
        checkpoint: Checkpoint = None,
        method: MethodChoice,
        source: RowOptions,
        running: Running,
    ) -> None:
        from kexp_dask.cli.destinations import Destinations
        from kexp_dask.cli.fit import run

        parameters = shared.parameters() | values.given(
            n_clusters=clusters, smooth=smooth, cache=cache, checkpoint=checkpoint
        )
        destinations = Destinations(outputs, certainty, model, checkpoint)
        run(inputs, source, method, parameters, destinations, running, as_map=name == "map")

    fit.__annotations__["method"] = choice
    app.command(name, help=description)(command(fit))


_fitting_command(
    "map", MapMethodChoice, "Make a land-cover map: fit, with the best settings for that."
)
_fitting_command("fit", MethodChoice, "Find the classes in a scene, a cube or a table.")


@app.command()
@command
def predict(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A file that --model wrote.")],
    inputs: Inputs,
    *,
    outputs: Writing,
    smooth: Smooth = None,
    certainty: Certainty,
    source: AnyReading,
    by_position: Annotated[
        bool, reading("--by-position", help="Match features by order, whatever their names.")
    ] = False,
    running: Running,
) -> None:
    """Label new data with a saved model."""
    from kexp_dask.cli.destinations import Destinations
    from kexp_dask.cli.predict import run

    run(model, inputs, source, by_position, smooth, Destinations(outputs, certainty), running)


@app.command()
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
            help="The merged map with its legend: .tif, .zarr or .png.",
        ),
    ] = None,
    cog: Cog = False,
    table: Annotated[
        str | None,
        writing(metavar="PATH", help="A table of the clusters, to edit and give as --names."),
    ] = None,
    plot: Plot = None,
    overwrite: Overwrite = False,
    running: Running,
) -> None:
    """Name a map's classes from reference data, merge them, and score the map."""
    from kexp_dask.cli.assess import run
    from kexp_dask.cli.destinations import Destinations

    run(
        classes,
        referring,
        Destinations(Writing(output, cog, plot, overwrite), table=table),
        running,
    )


@app.command()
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
    from kexp_dask.cli.destinations import Destinations
    from kexp_dask.cli.select import run

    ks = values.counts("-k", clusters)
    destinations = Destinations(Writing(plot=plot, overwrite=overwrite))
    run(inputs, source, method, ks, shared.parameters(), destinations, running)


@app.command()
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
    from kexp_dask.cli.destinations import Destinations
    from kexp_dask.cli.extremes import run

    parameters = values.given(n_clusters=clusters, cache=cache, checkpoint=checkpoint)
    destinations = Destinations(outputs, Certainty(), model, checkpoint)
    run(inputs, source, method, parameters | shared.parameters(), destinations, running)


@app.command()
@command
def info(inputs: Inputs, *, source: RowOptions, running: Running) -> None:
    """Describe a data file as it would be read, or a model."""
    from kexp_dask.cli.info import run

    run(inputs, source, running)
