"""Groups of options that several commands share. Each is a panel of `--help`."""

from contextlib import suppress
from dataclasses import asdict, dataclass
from enum import StrEnum
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from kexp_dask.cli import values

if TYPE_CHECKING:
    from kexp_dask.workflow import Computing
    from kexp_dask.workflow.destinations import Destinations
    from kexp_dask.workflow.sources import Inputs

Scale = StrEnum("Scale", "none standard minmax log")
Clouds = StrEnum("Clouds", "mask keep")
Join = StrEnum("Join", "mosaic median stack")
Missing = StrEnum("Missing", "skip partial")

reading = partial(Option, rich_help_panel="Input")
writing = partial(Option, rich_help_panel="Output")
fitting = partial(Option, rich_help_panel="Fit")
_labels = partial(Option, rich_help_panel="Labels")
_scene = partial(Option, rich_help_panel="Scenes")
_table = partial(Option, rich_help_panel="Tables (detected unless given)")
_sample = partial(Option, rich_help_panel="Sample")
_running = partial(Option, rich_help_panel="Running")

Cache = Annotated[
    bool | None, fitting("--cache/--no-cache", help="Keep the data in memory. Default: if it fits.")
]
Checkpoint = Annotated[
    str | None, fitting(metavar="PATH", help="Save each pass here, and resume from it.")
]
Cog = Annotated[bool, writing("--cog", help="Make it a Cloud Optimized GeoTIFF.")]
Overwrite = Annotated[bool, writing("--overwrite", help="Replace outputs that exist.")]
Plot = Annotated[str | None, writing(metavar="PATH", help="A figure: .png, .pdf or .svg.")]
ModelOutput = Annotated[str | None, writing(metavar="PATH", help="Save the model, as JSON.")]
Smooth = Annotated[
    int | None,
    writing(
        metavar="WIDTH",
        help="Let a window of pixels, such as 5, help to decide each one; 0 for none. "
        "Default: 5 in kexp map, and the model's own in kexp predict.",
    ),
]


@dataclass(frozen=True)
class InputOptions:
    bands: Annotated[
        str | None,
        reading(metavar="LIST", help="Bands by name or number from 1, and indices: 2..4,7,ndvi."),
    ] = None
    variables: Annotated[
        str | None, reading(metavar="LIST", help="Arrays of a NetCDF, Zarr or .npz file.")
    ] = None
    columns: Annotated[
        str | None, reading(metavar="LIST", help="A table's columns by name or number from 1.")
    ] = None
    nodata: Annotated[
        str | None, reading(metavar="VALUE", help="Marks missing data, in place of the file's own.")
    ] = None
    anonymous: Annotated[
        bool, reading("--anonymous", help="Read a public bucket without keys.")
    ] = False
    requester_pays: Annotated[
        bool, reading("--requester-pays", help="Accept a bucket's charges for reading.")
    ] = False
    encoding: Annotated[str | None, _table(metavar="NAME", help="Such as cp1252.")] = None
    delimiter: Annotated[str | None, _table(metavar="CHAR", help="Between cells.")] = None
    decimal: Annotated[str | None, _table(metavar="CHAR", help="A point or a comma.")] = None
    header: Annotated[
        bool | None, _table("--header/--no-header", help="Whether the first row holds names.")
    ] = None

    def inputs(self, patterns: list[str]) -> "Inputs":
        from kexp_dask.inputs.request import Request
        from kexp_dask.workflow.sources import Inputs

        if self.anonymous and self.requester_pays:
            raise ValueError("--requester-pays needs your keys, so it cannot go with --anonymous.")
        keys = values.given(anon=self.anonymous or None, requester_pays=self.requester_pays or None)
        layout = {key: getattr(self, key) for key in ("encoding", "delimiter", "decimal", "header")}
        request = Request(
            bands=values.names(self.bands),
            variables=values.names(self.variables),
            columns=values.names(self.columns),
            **self.placing(),
            nodata=self.parameters().get("nodata"),
            table_options=values.given(**layout),
            storage_options=keys or None,
        )
        return Inputs(
            patterns, request, getattr(self, "dayfirst", None), values.words(asdict(self))
        )

    def placing(self) -> dict[str, Any]:
        """Which pixels to read, and on which grid."""
        return {}

    def parameters(self) -> dict[str, Any]:
        """What the estimator must know in order to read."""
        return values.given(nodata=values.numbers("--nodata", self.nodata))


@dataclass(frozen=True)
class RowOptions(InputOptions):
    feature_dim: Annotated[
        str | None, reading(metavar="DIM", help="The features' dimension, or its axis from 0.")
    ] = None
    missing: Annotated[
        Missing | None,
        reading(
            metavar="NAME",
            help="skip a row with a gap, or partial: class it by the features that it has. "
            "Default: skip; partial in kexp map --join stack.",
        ),
    ] = None
    mask: Annotated[
        list[str] | None,
        _scene(metavar="PATH", help="Only within these polygons, or where this raster is not 0."),
    ] = None
    exclude: Annotated[
        list[str] | None, _scene(metavar="PATH", help="Not there. Both may be repeated.")
    ] = None
    crop: Annotated[bool, _scene("--crop", help="Cut the scene to what the masks leave.")] = False
    clouds: Annotated[
        Clouds | None,
        _scene(
            metavar="NAME", help="mask (default) or keep what a product marks as cloud and shadow."
        ),
    ] = None
    resolution: Annotated[
        str | None,
        _scene(
            metavar="SIZE",
            help="For bands on different grids: finest, coarsest, or a pixel's size.",
        ),
    ] = None
    join: Annotated[
        Join | None,
        _scene(metavar="NAME", help="Several scenes as a mosaic, a median or a stack of dates."),
    ] = None
    file_pattern: Annotated[
        str | None,
        _scene(metavar="TEXT", help="The parts of the files' names: '*_{band}_{scene}.tif'."),
    ] = None
    scratch: Annotated[
        str | None,
        _scene(metavar="URL", help="A folder or bucket in which all workers keep a join."),
    ] = None

    def placing(self) -> dict[str, Any]:
        size: Any = self.resolution
        with suppress(TypeError, ValueError):
            size = float(size)
        area = {"mask": self.mask or None, "exclude": self.exclude or None, "crop": self.crop}
        scenes = {"clouds": self.clouds, "join": self.join, "file_pattern": self.file_pattern}
        return values.given(**area, **scenes, resolution=size, scratch=self.scratch)

    def parameters(self) -> dict[str, Any]:
        feature_dim = values.name_or_axis(self.feature_dim)
        return super().parameters() | values.given(feature_dim=feature_dim, missing=self.missing)


@dataclass(frozen=True)
class SeriesOptions(InputOptions):
    time_dim: Annotated[
        str | None,
        reading(metavar="DIM", help="The dimension of time in series, or its axis from 0."),
    ] = None
    dayfirst: Annotated[
        bool | None, _table("--dayfirst/--monthfirst", help="How to read the date 01/02/2024.")
    ] = None

    def parameters(self) -> dict[str, Any]:
        return super().parameters() | values.given(time_dim=values.name_or_axis(self.time_dim))


@dataclass(frozen=True)
class AnyReading(RowOptions, SeriesOptions):
    """For a model that may be of rows or of series."""


_Reference = Annotated[
    list[str] | None,
    _labels(
        metavar="PATH",
        help="Known classes: points, polygons, a table of coordinates, or a raster. Repeat it "
        "for several, and give the options that describe it once for all or once for each.",
    ),
]
_Field = Annotated[
    list[str] | None, _labels(metavar="NAME", help="The reference's field or column of classes.")
]
_Crs = Annotated[
    list[str] | None, _labels(metavar="CODE", help="Of the points or polygons, such as EPSG:4326.")
]
_Unlabelled = Annotated[
    list[float] | None, _labels(metavar="VALUE", help="Marks what the reference leaves unlabelled.")
]


@dataclass(frozen=True)
class NoLabels:
    def given(self) -> dict[str, Any]:
        return values.given(**asdict(self))


@dataclass(frozen=True)
class Labels(NoLabels):
    reference: _Reference = None
    field: _Field = None
    crs: _Crs = None
    reference_nodata: _Unlabelled = None


@dataclass(frozen=True)
class ColoredLabels(Labels):
    colors: Annotated[
        str | None, _labels(metavar="LIST", help="Of some classes: water=2b6cb0,forest=1e6b3a.")
    ] = None

    def given(self) -> dict[str, Any]:
        return super().given() | values.given(colors=values.by_name("--colors", self.colors))


@dataclass(frozen=True)
class Referring:
    reference: _Reference = None
    field: _Field = None
    names: Annotated[
        str | None,
        _labels(
            metavar="PATH",
            help="A table of cluster, name and perhaps color and value. It overrules the rest.",
        ),
    ] = None
    model: Annotated[
        str | None,
        _labels(
            metavar="PATH",
            help="The map's model: an unnamed cluster takes the name of the most similar one.",
        ),
    ] = None
    crs: _Crs = None
    nodata: _Unlabelled = None


@dataclass(frozen=True)
class Finishing:
    keep_codes: Annotated[
        bool, writing("--keep-codes", help="Number the classes as the reference does.")
    ] = False
    min_area: Annotated[
        str | None,
        writing(
            metavar="AREA",
            help="Smaller patches join their largest neighbour: 0.5ha, 5000m2, 2ac or 50px.",
        ),
    ] = None
    zones: Annotated[
        str | None, reading(metavar="PATH", help="Polygons: report each class's area in each.")
    ] = None
    zone_field: Annotated[
        str | None, reading(metavar="NAME", help="The field that names the zones.")
    ] = None


@dataclass(frozen=True)
class Sampling:
    per_class: Annotated[
        str | None,
        _sample(
            "--per-class",
            "-n",
            metavar="LIST",
            help="Points in each class (default 50), or in some: water=100,forest=80.",
        ),
    ] = None
    margin: Annotated[
        str | None,
        _sample(metavar="SHARE", help="Instead, enough for this 95% margin of the accuracy: 3%."),
    ] = None
    expected_accuracy: Annotated[
        str | None,
        _sample(metavar="SHARE", help="With it, --margin takes fewer points. Default: the worst."),
    ] = None
    seed: Annotated[int, _sample(min=0, metavar="N", help="Seeds the draw.")] = 0

    def parameters(self) -> dict[str, Any]:
        return values.given(
            per_class=values.counts_by_name("--per-class", self.per_class),
            margin=values.share("--margin", self.margin),
            expected_accuracy=values.share("--expected-accuracy", self.expected_accuracy),
            random_state=self.seed,
        )


@dataclass(frozen=True)
class Writing:
    output: Annotated[
        str | None,
        writing(
            "--output",
            "-o",
            metavar="PATH",
            help="The classes: .tif, .zarr, .png or .npy; for a table, .csv, .tsv or .parquet.",
        ),
    ] = None
    cog: Cog = False
    plot: Plot = None
    overwrite: Overwrite = False

    def destinations(self, **others: Any) -> "Destinations":
        from kexp_dask.workflow.destinations import Destinations

        return Destinations(**asdict(self), **others)


@dataclass(frozen=True)
class RowWriting(Writing):
    memberships: Annotated[
        str | None,
        writing(
            metavar="PATH", help="A band or column per class: fuzzy, scaled, oriented or named."
        ),
    ] = None
    confidence: Annotated[
        str | None, writing(metavar="PATH", help="How sure each label is, for the same methods.")
    ] = None


@dataclass(frozen=True)
class Fitting:
    seed: Annotated[int, fitting(min=0, metavar="N", help="Seeds all random choices.")] = 0
    n_init: Annotated[
        int | None, fitting(min=1, metavar="N", help="Restarts, which run on the sample.")
    ] = None
    sample_size: Annotated[int | None, fitting(min=1, metavar="N", help="Rows in the sample.")] = (
        None
    )
    max_iter: Annotated[
        int | None, fitting(min=1, metavar="N", help="Limit on the passes (default 300).")
    ] = None
    tol: Annotated[
        float | None,
        fitting(min=0, metavar="X", help="Stop at this relative centre shift (default 1e-4)."),
    ] = None

    def parameters(self) -> dict[str, Any]:
        options = values.given(**asdict(self))
        options["random_state"] = options.pop("seed")
        return options


@dataclass(frozen=True)
class ScaledFitting(Fitting):
    scale: Annotated[
        Scale | None,
        fitting(
            metavar="NAME",
            help="Rescale the features: none, standard, minmax or log. Default: none; minmax for "
            "linex; log in kexp map.",
        ),
    ] = None


@dataclass(frozen=True)
class Running:
    scheduler: Annotated[
        str | None,
        _running(
            metavar="ADDRESS", help="A Dask scheduler. Default: DASK_SCHEDULER_ADDRESS, or threads."
        ),
    ] = None
    workers: Annotated[
        int | None, _running(min=1, metavar="N", help="Start a cluster of N local processes.")
    ] = None
    wait: Annotated[
        float, _running(min=1, metavar="SECONDS", help="For the scheduler, and for a first worker.")
    ] = 5
    json: Annotated[bool, _running("--json", help="Print the result as JSON.")] = False
    verbose: Annotated[
        bool, _running("--verbose", "-v", help="Log each stage on standard error.")
    ] = False

    def computing(self, checkpoint: str | None = None, has_bar: bool = True) -> "Computing":
        from kexp_dask.cli.cluster import computing

        return partial(computing, self, checkpoint, has_bar)
