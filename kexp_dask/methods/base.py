"""What the engine asks of a method: summarise tiles, merge summaries, update parameters."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from kexp_dask.kernels.losses import Loss, label_rows, tabulate_losses
from kexp_dask.kernels.sides import COUNT, WEIGHT
from kexp_dask.kernels.simd import ROWS
from kexp_dask.kernels.tiles import Tiles

# All that changes from pass to pass, as float64 in working units. "centers" is (K, p).
Params = dict[str, np.ndarray]


class Summary(NamedTuple):
    """What a set of rows says about given parameters. Its size does not depend on the rows."""

    counts: np.ndarray  # (K,) rows
    weights: np.ndarray  # (K,) their weight
    objective: float
    sums: tuple[np.ndarray, ...]  # the method's own

    @classmethod
    def of(cls, tally: np.ndarray, objective: float, *sums: np.ndarray) -> "Summary":
        return cls(tally[:, COUNT].astype(np.int64), tally[:, WEIGHT], float(objective), sums)


class Seeder(Protocol):
    """The sample, as a source of starting points."""

    rng: np.random.Generator
    spread: np.ndarray  # (p,) standard deviations; exactly 0 for a constant feature
    n_clusters: int

    def seeds(self) -> np.ndarray:
        """Fresh starting centres, drawn as the user's `init` asks."""

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Each feature's quantiles at (K, p) levels."""


class Method(ABC):
    # How each of a summary's sums is merged. The first is additive, and (K, any number, p).
    mergers: ClassVar[tuple[np.ufunc, ...]] = (np.add,)
    # The parameters that a prediction needs, with their shapes in clusters (K) and features (p).
    model_shapes: ClassVar[dict[str, tuple[str | int, ...]]]
    # The parameters whose first axis is the cluster.
    per_cluster: ClassVar[tuple[str, ...]]
    most_restarts: ClassVar[int] = 10
    # Whether its steps are small next to the way that remains, so that `tol` stops it early.
    creeps: ClassVar[bool] = False
    # Whether the method promises that its objective never rises.
    must_descend: ClassVar[bool] = False
    # Whether what `settled` promises holds only of the parameters that were measured.
    ends_measured: ClassVar[bool] = False

    @property
    def fixes_order(self) -> bool:
        """Whether the user has tied settings to cluster numbers."""
        return False

    @property
    def scale_free(self) -> bool:
        """Whether seeding and stopping must ignore the units of each feature."""
        return False

    def needs_float64(self, n_clusters: int) -> bool:
        return False

    def scout(self) -> "Method":
        """The method that runs the restarts; this one starts from its best centres."""
        return self

    def propose(self, attempt: int, seeder: Seeder) -> Params:
        return self.start(seeder.seeds(), seeder.spread)

    @abstractmethod
    def start(self, centers: np.ndarray, spread: np.ndarray) -> Params: ...

    def leave_sample(self, params: Params) -> Params:
        """Undo whatever has narrowed in on the sample, before the passes over all rows."""
        return params

    @abstractmethod
    def summarise(self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype) -> Summary: ...

    def merge(self, first: Summary, second: Summary) -> Summary:
        pairs = zip(self.mergers, first.sums, second.sums, strict=True)
        return Summary(
            first.counts + second.counts,
            first.weights + second.weights,
            first.objective + second.objective,
            tuple(merger(one, other) for merger, one, other in pairs),
        )

    def extrapolate(
        self, params: Params, whole: Summary, before: Summary, after: Summary
    ) -> Summary | None:
        """Estimate `whole` at `params`, where the sample's has gone from `before` to `after`."""
        gain = whole.weights / before.weights
        sums = whole.sums[0] + gain[:, None, None] * (after.sums[0] - before.sums[0])
        return whole._replace(weights=gain * after.weights, sums=(sums, *whole.sums[1:]))

    @abstractmethod
    def update(self, params: Params, summary: Summary) -> Params:
        """The next parameters. The centre of an empty cluster stays where it is."""

    def settled(self, old: Params, new: Params, summary: Summary, tol: float) -> bool:
        """Whether everything but the centres has converged."""
        return True

    @abstractmethod
    def loss(self, params: Params, dtype: np.dtype) -> Loss: ...

    def labels(
        self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype
    ) -> Iterable[np.ndarray]:
        """For each slab, (tiles, ROWS) labels."""
        loss = self.loss(params, dtype)
        for tiles in slabs:
            labels = np.empty(tiles.weights.shape, np.int32)
            label_rows(*tiles, loss, labels)
            yield labels

    def losses(
        self, params: Params, slabs: Iterable[Tiles], dtype: np.dtype
    ) -> Iterable[np.ndarray]:
        """For each slab, (tiles, K, ROWS) losses; NaN in skipped rows."""
        loss = self.loss(params, dtype)
        for tiles in slabs:
            table = np.empty((len(tiles.values), len(loss.centers), ROWS), dtype)
            tabulate_losses(tiles.values, loss, table)
            yield blank_skipped(table, tiles)


def blank_skipped(table: np.ndarray, tiles: Tiles) -> np.ndarray:
    np.copyto(table, np.nan, where=tiles.weights[:, None] < 0)
    return table


def ratio(numerator: np.ndarray, denominator: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """A quotient, with `otherwise` where the denominator is not positive."""
    result = np.full(np.broadcast_shapes(numerator.shape, denominator.shape), otherwise)
    return np.divide(numerator, denominator, out=result, where=denominator > 0)


def barely_changed(old: np.ndarray, new: np.ndarray, tol: float) -> bool:
    """Whether the mean squared relative change is within `tol`, or within rounding."""
    change = ratio(2 * (new - old), np.abs(new) + np.abs(old))
    return bool(np.mean(change**2) <= max(tol, 1e-20))
