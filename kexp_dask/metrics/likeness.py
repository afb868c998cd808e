"""Which of a model's clusters are alike, so that one can take its name from another."""

import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from kexp_dask._messages import ArgumentError, arg, listing


class Likeness(NamedTuple):
    ranking: np.ndarray  # (K, K): for each cluster, all of them, from the most similar on

    @classmethod
    def of(cls, model: Any) -> "Likeness":
        """From a fitted model of rows, or its file."""
        # Late, since they bring the engine.
        from kexp_dask.estimators.base import Clusterer
        from kexp_dask.estimators.fitted import FittedClusters
        from kexp_dask.estimators.persistence import load

        model = load(model) if isinstance(model, str | os.PathLike) else model
        if not isinstance(model, Clusterer):
            raise ArgumentError(
                f"{arg('model')} must be the model of pixels that made the map, or its file, but "
                f"is a {type(model).__name__}."
            )
        losses = FittedClusters(model).losses_between_centres()
        excess = losses - np.diag(losses)
        return cls(np.argsort(excess + excess.T, axis=1, kind="stable"))

    def check(self, clusters: Iterable[int]) -> None:
        if foreign := sorted(k for k in clusters if k >= len(self.ranking)):
            raise ArgumentError(
                f"The map has cluster {listing(foreign)}, but {arg('model')} has only "
                f"{len(self.ranking)} clusters, so it did not make this map."
            )

    def lenders(self, named: Iterable[int]) -> dict[int, int]:
        """For each cluster without a name, the most similar that has one."""
        has_name = np.isin(np.arange(len(self.ranking)), list(named))
        if not has_name.any():
            raise ArgumentError(
                f"{arg('model')} passes names on from one cluster to another, but none of its "
                f"clusters has one: give {arg('reference')}, {arg('names')} or both."
            )
        firsts = has_name[self.ranking].argmax(axis=1)
        return {int(k): int(self.ranking[k, firsts[k]]) for k in np.flatnonzero(~has_name)}
