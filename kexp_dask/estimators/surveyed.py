"""An input as a named map sees it before any label: all that `fit_map` and `suggest` share."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from kexp_dask._messages import INPUT, LOG, warn
from kexp_dask.engine.drawing import Claimant, Draw, draw
from kexp_dask.engine.named import Describer
from kexp_dask.estimators.oriented import OrientedKExpectiles
from kexp_dask.estimators.validation import check_no_reference, choice, seed_from, window_width
from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.overlays.known import axes_of_rows, features_among, reference_for
from kexp_dask.inputs.overlays.together import Reference
from kexp_dask.inputs.rows import is_frame, measured
from kexp_dask.methods.named.description import WIDTH, Description

# More clusters would cut up the covers, and so understate what varies within one.
_CLUSTERS, _LEAST_MEMBERS = 5, 20
_OF_THE_CLUSTERS = "n_components", "sample_size", "nodata", "feature_dim", "random_state", "verbose"


class SampleClusters(OrientedKExpectiles):
    """Fitted for their shapes alone, so no row is labelled or counted."""

    def _label_fitted(self, *_: Any) -> None:
        self.n_skipped_ = 0

    def _warn_of_centres(self, *_: Any) -> None:
        pass

    def _problems(self) -> list[str]:
        return []


class Surveyed:
    """It opens the input and any reference at once, and makes its passes when asked."""

    def __init__(
        self,
        X: Any,
        parameters: dict[str, Any],
        reference: Any = None,
        field: Any = None,
        crs: Any = None,
        reference_nodata: Any = None,
    ) -> None:
        """`parameters` are those of a NamedMap."""
        self.parameters = parameters
        choice("scale", parameters["scale"], ("log", "standard"))
        self.seed = seed_from(parameters["random_state"])
        if is_frame(X) and hasattr(X, "dtypes"):
            X = features_among(X, reference, field)
        data = as_input(X, parameters["feature_dim"])
        self.data = replace(data, known_grid=data.grid)
        self.axes = axes_of_rows(self.data)
        self._measured = measured(data.values)
        self.n_rows = int(self._measured.size // data.n_features)
        self.reference: Reference | None = None
        if reference is not None:
            given = reference, field, crs, reference_nodata
            self.reference, columns = reference_for(self.data, self.n_rows, *given)
            self._leave_out({name.casefold() for name in columns})
        else:
            check_no_reference(field=field, crs=crs, reference_nodata=reference_nodata)

    @property
    def missing(self) -> str:
        return self.parameters["missing"] or self.data.usual_missing

    @cached_property
    def clusters(self) -> SampleClusters:
        """The first pass. It may leave out bands that are empty."""
        clusters = SampleClusters(
            int(np.clip(self.n_rows // _LEAST_MEMBERS, 1, _CLUSTERS)),
            **{name: self.parameters[name] for name in (*_OF_THE_CLUSTERS, "scale")},
            missing=self.missing,
            quick=True,
        )
        fitted = clusters._fit_rows(replace(self.data, values=self._measured), None, False)
        self._keep([name in (fitted.names or ()) for name in self.data.names or ()])
        self.data = clusters._with_gaps_as_asked(self.data)
        if len(self.axes) == 2 and window_width(self.parameters["smooth"], WIDTH) > 1:
            clusters._recipe = replace(clusters._recipe, neighbourhood=WIDTH)
        return clusters

    @cached_property
    def describer(self) -> Describer:
        predictor, has_neighbourhood = (
            self.clusters._fit.predictor,
            self.clusters._recipe.neighbourhood,
        )
        description = Description.of(predictor.params, bool(has_neighbourhood))
        return Describer(description, predictor.packing(self.data.source()))

    def draw(self, claimant: Claimant, size: int) -> Draw | None:
        """A pass over the chunks that it meets."""
        describer = self.describer
        LOG.info("describing the places")
        source = replace(self.data, values=self._measured).source()
        return draw(source, self.axes, describer, claimant, size, self.seed)

    def _leave_out(self, columns: set[str]) -> None:
        names = self.data.names or ()
        if taken := [name for name in names if name.casefold() in columns]:
            if len(taken) == len(names):
                raise ValueError(f"There is no feature but {taken[0]}, which holds the classes.")
            warn(f"The column {taken[0]} of {INPUT} holds the classes, so it is no feature.")
            self._keep([name not in taken for name in names])
            left_out = (*self.data.recipe.left_out, *((name, "classes") for name in taken))
            self.data = replace(self.data, recipe=replace(self.data.recipe, left_out=left_out))

    def _keep(self, is_kept: list[bool]) -> None:
        if not all(is_kept):
            positions = np.flatnonzero(is_kept).tolist()
            self._measured = replace(self.data, values=self._measured).take(positions).values
            self.data = self.data.take(positions)
