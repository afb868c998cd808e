"""What the engine asks of a method: summarise tiles, merge summaries, update parameters."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from kexp_dask.kernels.memberships import share_out
from kexp_dask.kernels.nearest.losses import Loss, for_tiles, tabulate_losses
from kexp_dask.kernels.sides import COUNT, WEIGHT
from kexp_dask.kernels.simd.vectors import ROWS
from kexp_dask.kernels.tiles import Tiles, aligned_empty
from kexp_dask.methods.nearest import Rule, is_many, labelled

# All that changes from pass to pass, as float64 in working units. "centers" is (K, p).
Params = dict[str, np.ndarray]
# Sums of the same weights in another order may differ by this much.
_NEARLY_ALL = 1 - 1e-9


class Summary(NamedTuple):
    """What a set of rows says about given parameters. Its size does not depend on the rows."""

    counts: np.ndarray  # (K,) rows
    weights: np.ndarray  # (K,) their weight
    objective: float
    sums: tuple[np.ndarray, ...]  # the method's own
    absent: np.ndarray = np.zeros((1, 1))  # (K, p): the weight of the rows that lack each feature

    @classmethod
    def of(cls, tally: np.ndarray, objective: float, *sums: np.ndarray) -> "Summary":
        return cls(tally[:, COUNT].astype(np.int64), tally[:, WEIGHT], float(objective), sums)

    def lacking(self, absent: np.ndarray) -> "Summary":
        return self._replace(absent=absent) if absent.any() else self

    @property
    def feature_weights(self) -> np.ndarray:
        """The weight of the rows that have each feature. It broadcasts to (K, p)."""
        weights = self.weights[:, None]
        return np.where(self.absent < _NEARLY_ALL * weights, weights - self.absent, 0)


class Overview(NamedTuple):
    """What is known of the data before the first pass."""

    spread: np.ndarray  # (p,) standard deviations; exactly 0 for a constant feature
    sample: Tiles | None = None  # with likely values in any gaps; then only its leading part
    # (3, p): a, b and c. Near x, a feature's values lie a·exp(−|b·x + c|) apart.
    steps: np.ndarray | None = None


class Seeder(Protocol):
    """The sample, as a source of starting points."""

    rng: np.random.Generator
    data: Overview
    n_clusters: int

    def seeds(self) -> np.ndarray:
        """Fresh starting centres, drawn as the user's `init` asks."""

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Each feature's quantiles at (K, p) levels."""


class Approach(Enum):
    """How a method nears its fixed point."""

    DIRECT = auto()
    # Its steps are small next to the way that remains, so `tol` would stop it early.
    CREEPING = auto()
    # Its objective never rises, and what `settled` promises holds only of measured parameters.
    DESCENDING = auto()


class Restarts(NamedTuple):
    """How a method searches for its start."""

    # A cheaper method that runs them, and hands over its best centres.
    scout: "Method | None" = None
    most: int = 10  # for n_init="auto"


class Method(ABC):
    # How each of a summary's sums is merged. Their first axis is the cluster.
    mergers: ClassVar[tuple[np.ufunc, ...]] = (np.add,)
    # The parameters that a prediction needs, with their shapes in clusters (K) and features (p).
    model_shapes: ClassVar[dict[str, tuple[str | int, ...]]]
    # The parameters whose first axis is the cluster.
    per_cluster: ClassVar[tuple[str, ...]]
    # Those that may be carried on beyond an update, in its direction.
    carried: ClassVar[tuple[str, ...]] = ()
    approach: ClassVar[Approach] = Approach.DIRECT
    # Whether a row counts for one centre alone, so that only rows near a boundary change clusters.
    has_margins: ClassVar[bool] = True
    # What a row's loss to a centre costs, for each feature, next to the expectile loss.
    cost: ClassVar[int] = 1
    # Memberships are in proportion to loss^−power, which has no unit; with 0, to exp(−loss).
    share_power: ClassVar[float] = 4.0

    @property
    def restarts(self) -> Restarts:
        return Restarts()

    @property
    def fixes_order(self) -> bool:
        """Whether the user has tied settings to cluster numbers."""
        return False

    @property
    def given(self) -> tuple[str, ...]:
        """The parameters of a model that the user has fixed."""
        return ()

    @property
    def scale_free(self) -> bool:
        """Whether seeding and stopping must ignore the units of each feature."""
        return False

    def has_many(self, centers: np.ndarray) -> bool:
        """Whether it pays not to compute every loss."""
        return self.has_margins and is_many(len(centers), centers.shape[1] * self.cost)

    def needs_float64(self, n_clusters: int) -> bool:
        return False

    def propose(self, attempt: int, seeder: Seeder) -> Params:
        return self.start(seeder.seeds(), seeder.data)

    @abstractmethod
    def start(self, centers: np.ndarray, data: Overview) -> Params: ...

    def completed(self, model: Params) -> Params:
        """A model's parameters, with those that only a fit has."""
        centers = model["centers"]
        return self.start(centers, Overview(np.ones(centers.shape[1]))) | model

    def leave_sample(self, params: Params) -> Params:
        """Undo whatever has narrowed in on the sample, before the passes over all rows."""
        return params

    def land(self, take_off: Params, params: Params) -> Params:
        """Undo what a leap from `take_off` has learnt from the sample's noise."""
        return self.leave_sample(params)

    @abstractmethod
    def summarise(self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype) -> Summary: ...

    def merge(self, first: Summary, second: Summary) -> Summary:
        pairs = zip(self.mergers, first.sums, second.sums, strict=True)
        return Summary(
            first.counts + second.counts,
            first.weights + second.weights,
            first.objective + second.objective,
            tuple(merger(one, other) for merger, one, other in pairs),
            first.absent + second.absent,
        )

    def extrapolate(
        self, params: Params, whole: Summary, before: Summary, after: Summary
    ) -> Summary | None:
        """Estimate `whole` at `params`, where the sample's has gone from `before` to `after`."""
        gain = whole.weights / before.weights
        parts = zip(self.mergers, whole.sums, before.sums, after.sums, strict=True)
        sums = tuple(
            total + (gain * (new - old).T).T if merger is np.add else total
            for merger, total, old, new in parts
        )
        absent = np.maximum(whole.absent + gain[:, None] * (after.absent - before.absent), 0)
        return whole._replace(weights=gain * after.weights, sums=sums, absent=absent)

    @abstractmethod
    def update(self, params: Params, summary: Summary) -> Params:
        """The next parameters. The centre of an empty cluster stays where it is."""

    def admits(self, params: Params) -> bool:
        """Whether parameters that were carried on still make a loss."""
        return True

    def settled(self, old: Params, new: Params, summary: Summary, tol: float) -> bool:
        """Whether everything but the centres has converged."""
        return True

    @abstractmethod
    def loss(self, params: Params, dtype: np.dtype) -> Loss: ...

    def rule(self, params: Params, dtype: np.dtype) -> Rule:
        return Rule(self.loss(params, dtype))

    def labels(
        self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype
    ) -> Iterable[np.ndarray]:
        """For each slab, (tiles, ROWS) labels."""
        for tiles, labels, objective in labelled(self.rule(params, dtype), slabs):
            tiles.objective = objective if self.has_margins else None
            yield labels

    def objective(self, model: Params, tiles: Tiles) -> float:
        """Of a slab whose labels or memberships have just been given."""
        if tiles.objective is not None:
            return tiles.objective
        return self.summarise(self.completed(model), [tiles], tiles.values.dtype).objective

    def losses(
        self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype
    ) -> Iterable[np.ndarray]:
        """For each slab, (tiles, K, ROWS) losses; NaN in skipped rows."""
        return (table for _, table in tables_of(self.rule(params, dtype), slabs))

    def memberships(
        self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype
    ) -> Iterable[np.ndarray]:
        """For each slab, (tiles, K, ROWS) shares that sum to 1; NaN in skipped rows."""
        for tiles, table in tables_of(self.rule(params, dtype), slabs):
            tiles.objective = share_out(table, tiles.weights, self.share_power)[0]
            yield table


class Likelihood(Method):
    """A method whose loss is minus the log of a density, so that memberships are probabilities."""

    approach: ClassVar = Approach.CREEPING
    share_power: ClassVar = 0.0


def tables_of(rule: Rule, slabs: Iterable[Tiles]) -> Iterator[tuple[Tiles, np.ndarray]]:
    for tiles in slabs:
        values = rule.place(tiles.values)
        table = aligned_empty((len(values), len(rule.loss.centers), ROWS), values.dtype)
        tabulate_losses(values, tiles.weights, for_tiles(rule.loss, tiles), table)
        yield tiles, table


def ratio(numerator: np.ndarray, denominator: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """A quotient, with `otherwise` where the denominator is not positive."""
    result = np.full(np.broadcast_shapes(numerator.shape, denominator.shape), otherwise)
    return np.divide(numerator, denominator, out=result, where=denominator > 0)


def coarse(values: np.ndarray) -> np.ndarray:
    """Rounded to float32's digits, but not held to its range."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(mantissa.astype(np.float32).astype(np.float64), exponent)


def barely_changed(old: np.ndarray, new: np.ndarray, tol: float) -> bool:
    """Whether the mean squared relative change is within `tol`, or within rounding."""
    change = ratio(2 * (new - old), np.abs(new) + np.abs(old))
    return bool(np.mean(change**2) <= max(tol, 1e-20))
