"""The choice of a method, and the options that belong to some methods only."""

from dataclasses import asdict, dataclass
from enum import StrEnum
from functools import partial
from typing import Annotated, Any

from typer import Option

from kexp_dask.cli import values
from kexp_dask.estimators.catalogue import MAP_METHOD, OF_ROWS, OF_SERIES

Method = StrEnum("Method", list(OF_ROWS))  # type: ignore[misc]
SeriesMethod = StrEnum("SeriesMethod", list(OF_SERIES))  # type: ignore[misc]
Weighting = StrEnum("Weighting", "none power exponential")

_method = partial(Option, rich_help_panel="Method")
_tail = partial(Option, rich_help_panel="Tails")
_MethodName = Annotated[Method, _method(metavar="NAME", help=f"{', '.join(Method)}.")]


@dataclass(frozen=True)
class MethodChoice:
    method: _MethodName = Method["expectiles"]
    tau: Annotated[
        str | None,
        _method(
            metavar="LEVEL",
            help="expectiles, fuzzy: adaptive (default), or in (0, 1). oriented: default 0.5.",
        ),
    ] = None
    n_components: Annotated[
        int | None,
        _method(
            min=1, metavar="N", help="oriented: reduce more features to this many (default 10)."
        ),
    ] = None
    m: Annotated[
        float | None, _method("--m", metavar="X", help="fuzzy: fuzziness, above 1 (default 1.5).")
    ] = None
    variant: Annotated[
        str | None, _method(metavar="NAME", help="quantiles: CU, CS, VU or VS (default).")
    ] = None
    a: Annotated[
        str | None, _method("--a", metavar="X", help="linex: asymmetry (default 0.5).")
    ] = None
    weighting: Annotated[
        Weighting | None,
        _method(metavar="NAME", help="linex: feature weights: none (default), power, exponential."),
    ] = None
    beta: Annotated[
        float | None, _method(metavar="X", help="linex: the power of the weights (default 2).")
    ] = None

    def parameters(self) -> dict[str, Any]:
        return values.given(
            tau=values.numbers("--tau", self.tau, word="adaptive"),
            n_components=self.n_components,
            m=self.m,
            variant=self.variant and self.variant.upper(),
            a=values.numbers("--a", self.a),
            weighting=self.weighting,
            beta=self.beta,
        )


@dataclass(frozen=True)
class MapMethodChoice(MethodChoice):
    method: _MethodName = Method[MAP_METHOD]


@dataclass(frozen=True)
class SeriesMethodChoice:
    method: Annotated[SeriesMethod, _method(metavar="NAME", help=f"{', '.join(SeriesMethod)}.")] = (
        SeriesMethod["kmeans"]
    )
    alpha: Annotated[
        float | None,
        _method(
            metavar="X", help="kmeans, medoids: 0 compares sizes only, 1 timing only (default 0.5)."
        ),
    ] = None
    dissimilarity: Annotated[
        str | None, _method(metavar="NAME", help="medoids: convex (default) or max.")
    ] = None
    norm: Annotated[str | None, _method(metavar="NAME", help="medoids: l2 (default) or l1.")] = None
    level: Annotated[
        float | None, _method(metavar="X", help="var: the value-at-risk level (default 0.95).")
    ] = None
    losses: Annotated[bool, _tail("--losses", help="Turn prices into negative log-returns.")] = (
        False
    )
    tail: Annotated[str | None, _tail(metavar="NAME", help="upper (default) or lower.")] = None
    n_exceedances: Annotated[
        int | None, _tail(min=1, metavar="N", help="The largest values that make a tail.")
    ] = None
    bandwidth: Annotated[
        float | None, _tail(metavar="X", help="Smoothing, as a share of the period (default 0.1).")
    ] = None
    grid: Annotated[
        int | None, _tail(metavar="N", help="Points of each scedasis curve (default 101).")
    ] = None
    boundary: Annotated[str | None, _tail(metavar="NAME", help="reflect (default) or none.")] = None

    def parameters(self) -> dict[str, Any]:
        return values.given(**asdict(self) | {"method": None})
