"""The model that `fit_map` gives for a reference."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kexp_dask._messages import INPUT, ArgumentError, arg
from kexp_dask.engine.named import NamedPredictor
from kexp_dask.engine.predictor import Predictor
from kexp_dask.engine.spatial.rims import Neighbourhood
from kexp_dask.estimators.lesson import MOST_OF_A_CLASS, Lesson
from kexp_dask.estimators.probabilistic import Probabilistic
from kexp_dask.estimators.surveyed import SampleClusters, Surveyed
from kexp_dask.estimators.validation import window_width
from kexp_dask.inputs.overlays.numbering import legend_for
from kexp_dask.inputs.rows import Input
from kexp_dask.io.legend import Legend, color_of, hex_of
from kexp_dask.io.storage.documents import finite_array
from kexp_dask.kernels.named.landmarks import Landmarks
from kexp_dask.methods.named.description import WIDTH, Description


class NamedMap(Probabilistic):
    """Gives each pixel or row the class of the labels that it is like.

    Parameters
    ----------
    n_components : int, default=10
        Data with more features is reduced to this many principal components.
    scale : "log" or "standard", default="log"
    smooth : None, 0 or 1, default=None
        0 or 1 classes each pixel alone, without its neighbourhood. Such a model takes tables too.
    missing : "skip" or "partial", optional
        By default "skip", and "partial" for scenes that were joined as a stack.
    sample_size, nodata, feature_dim, random_state, verbose
        As for `OrientedKExpectiles`.

    Attributes
    ----------
    labels_ : array
        The value of each pixel's class, or -1. Lazy for lazy input; a DataArray has the names and
        colours, for `write_labels`.
    classes_ : array of shape (K,)
        The values: a class that is a whole number keeps it. Memberships are in this order.
    class_names_, class_colors_ : list of str
    class_centers_ : array of shape (K, p)
        The median of each class's labels.
    counts_, n_reference_ : array of shape (K,)
        Each class's pixels in the map, and in the reference.
    held_out_accuracy_ : float or None
        The share of the labels that are right when their own point, polygon or block has no say.
    held_out_by_ : str
        Which of those were held out.
    disagreements_ : DataFrame
        The labels that the others take for another class, the surest first: often mistakes.
    notes_ : list of str
        What a reader of these figures should know.
    """

    n_components: int
    scale: str

    def __init__(
        self,
        *,
        n_components: int = 10,
        sample_size: int | str = "auto",
        scale: str = "log",
        smooth: int | None = None,
        nodata: ArrayLike | None = None,
        missing: str | None = None,
        feature_dim: str | int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self._store_parameters(locals())

    def fit(
        self,
        X: Any,
        reference: Any,
        field: Any = None,
        crs: Any = None,
        reference_nodata: Any = None,
        colors: Mapping[Any, str] | None = None,
    ) -> Self:
        """As `fit_map` describes."""
        scene = Surveyed(X, self.get_params(), reference, field, crs, reference_nodata)
        self._learn(scene, colors)
        data, source = scene.data, scene.data.source()
        labels = self._await_totals(source, self._window(data), ["labels"]).arrays["labels"]
        self.labels_ = self._wrapped(data, source.in_own_chunks(labels), "labels")
        return self

    def _learn(self, scene: Surveyed, colors: Mapping[Any, str] | None) -> None:
        """All but the labelling, which gives the totals."""
        if scene.reference is None:
            raise ArgumentError(f"A named map needs a {arg('reference')}.")
        found = scene.draw(scene.reference, MOST_OF_A_CLASS)
        lesson, self.missing = Lesson.of(scene, scene.reference, found, colors), scene.missing
        self._adopt(scene.clusters, scene.describer.description, lesson)
        for name in ("_pending", *self._late_totals):
            self.__dict__.pop(name, None)

    def _adopt(self, clusters: SampleClusters, description: Description, lesson: Lesson) -> None:
        self._clusters, self._lesson = clusters, lesson
        self._recipe, self._range = clusters._recipe, clusters._range
        parts = {each.name: getattr(clusters._predictor, each.name) for each in fields(Predictor)}
        self._namer = NamedPredictor(
            **parts, description=description, landmarks=lesson.landmarks, values=lesson.values
        )
        self.n_features_in_ = clusters.n_features_in_
        self.__dict__.pop("feature_names_in_", None)
        if hasattr(clusters, "feature_names_in_"):
            self.feature_names_in_ = clusters.feature_names_in_
        self.classes_, self.class_names_ = lesson.values, list(lesson.legend.values)
        self.class_colors_ = [hex_of(lesson.legend.colors[value]) for value in self.classes_]
        self.class_centers_, self.n_reference_ = lesson.centers, lesson.n_reference
        self.held_out_accuracy_, self.held_out_by_ = lesson.held_out_accuracy, lesson.held_out_by
        self.disagreements_, self.notes_ = lesson.disagreements, lesson.notes

    @property
    def _predictor(self) -> Predictor:
        return self._namer

    @property
    def _centers(self) -> np.ndarray:
        return self.class_centers_

    @property
    def _legend(self) -> Legend:
        return self._lesson.legend

    @property
    def _late_totals(self) -> tuple[str, ...]:
        return "counts_", "n_skipped_"

    def _window(self, data: Input, smooth: int | None = None) -> Neighbourhood | None:
        width = self._recipe.neighbourhood or 1
        if any(window_width(each, width) != width for each in (smooth, self.smooth)):
            raise ArgumentError(
                f"{arg('smooth')} cannot be changed for a named map: its neighbourhood is part of "
                "what it has learnt."
            )
        if width > 1 and data.map_axes is None:
            raise ArgumentError(
                f"The model describes a pixel by its neighbours too, but {INPUT} is a table. For "
                f"tables, fit it with {arg('smooth', 0)}."
            )
        return Neighbourhood(width, data.map_axes) if width > 1 and data.map_axes else None

    def _document(self) -> dict[str, Any]:
        lesson, description = self._lesson, self._namer.description._asdict()
        del description["has_neighbourhood"]  # which the reading says
        return {
            "parameters": self._plain_parameters(),
            "clusters": self._clusters._document(),
            "description": description,
            "model": lesson.landmarks._asdict(),
            "classes": {
                "values": self.classes_,
                "names": self.class_names_,
                "colors": self.class_colors_,
                "centers": self.class_centers_,
                "keeps_values": lesson.legend.keeps_values,
            },
            "results": {
                "counts": self.counts_,
                "n_skipped": self.n_skipped_,
                "n_reference": lesson.n_reference,
                "held_out_accuracy": lesson.held_out_accuracy,
                "held_out_by": lesson.held_out_by,
                "disagreements": lesson.disagreements.to_dict("list"),
                "left_out": lesson.left_out,
                "notes": lesson.notes,
            },
        }

    def _restore(self, document: dict[str, Any]) -> None:
        clusters = SampleClusters(**document["clusters"]["parameters"])
        clusters._restore(document["clusters"])
        clusters._recipe, results = self._recipe, document["results"]
        if self._recipe.neighbourhood not in (None, WIDTH):
            raise ValueError(f"its neighbourhood must be {WIDTH} wide")
        description = _description_in(document, clusters.n_features_in_, self._recipe.neighbourhood)
        legend = _legend_in(document["classes"])
        n_classes, accuracy = len(legend.values), results["held_out_accuracy"]
        counts, n_reference = (
            finite_array(results[key], (n_classes,), key).astype(np.int64)
            for key in ("counts", "n_reference")
        )
        lesson = Lesson(
            legend,
            _landmarks_in(document["model"], description.n_features, n_classes),
            finite_array(
                document["classes"]["centers"], (n_classes, len(description.origin)), "centers"
            ),
            n_reference,
            None if accuracy is None else float(accuracy),
            str(results["held_out_by"]),
            pd.DataFrame(results["disagreements"]),
            {str(cause): int(n) for cause, n in results["left_out"].items()},
            list(map(str, results["notes"])),
        )
        self._adopt(clusters, description, lesson)
        self.counts_, self.n_skipped_ = counts, int(results["n_skipped"])


def _arrays(stored: dict[str, Any], **shapes: tuple[int, ...]) -> list[np.ndarray]:
    if not all(all(shape) for shape in shapes.values()):
        raise ValueError("one of its arrays is empty")
    return [finite_array(stored[name], shape, name) for name, shape in shapes.items()]


def _description_in(document: dict[str, Any], p: int, width: int | None) -> Description:
    stored = document["description"]
    r = len(stored["axes"])
    origin, axes, loadings, noise = _arrays(
        stored, origin=(p,), axes=(r, p), loadings=(p, r), noise=()
    )
    if noise <= 0 or r > p:
        raise ValueError("its description needs a positive noise, and no more axes than features")
    return Description(origin, axes, loadings, float(noise), bool(width))


def _landmarks_in(stored: dict[str, Any], n_features: int, n_classes: int) -> Landmarks:
    d, m, each = len(stored["basis"]), len(stored["points"]), (n_features,)
    if d > n_features:
        raise ValueError("its basis has more rows than columns")
    shapes = {"basis": (d, n_features), "points": (m, d), "coefficients": (n_classes, m)}
    return Landmarks(*_arrays(stored, origin=each, factors=each, **shapes))


def _legend_in(classes: dict[str, Any]) -> Legend:
    names, values = list(map(str, classes["names"])), list(map(int, classes["values"]))
    colors: Any = dict(zip(names, map(color_of, classes["colors"]), strict=True))
    if len(colors) < len(names) or not all([*names, *colors.values()]) or values != sorted(values):
        raise ValueError("its classes need names that differ, colours, and values in order")
    legend = legend_for(names, (), dict(zip(names, values, strict=True)), colors)
    return legend._replace(keeps_values=bool(classes["keeps_values"]))
