"""One scene that is being labelled.

Whatever needs scikit-learn is imported late, since the scene can be shown a second sooner without.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from kexp_dask._messages import EXPECTED, INPUT, ArgumentError, Message, arg, worded
from kexp_dask._optional import require
from kexp_dask.estimators.validation import choice, integer
from kexp_dask.io.legend import hex_of
from kexp_dask.io.storage.locations import redact
from kexp_dask.session.book import Author, Book, Edit
from kexp_dask.session.exporting import Exporter
from kexp_dask.session.files import Files
from kexp_dask.session.jobs import RUNNING, Job, RightOfWay, hearing_warnings
from kexp_dask.session.opening import Given
from kexp_dask.session.picture import Picture
from kexp_dask.session.scene import Scene, clear
from kexp_dask.session.sheet import MOST_CLASSES, Label, Place, Sheet

if TYPE_CHECKING:
    from kexp_dask.session.clusters import Cluster, Clusters
    from kexp_dask.session.learning import Learner, Outcome

_YOU = Author()
_CLOSING_SECONDS = 10


class Pixel(NamedTuple):
    place: dict[str, float]  # row and column, and any of x, y, lon and lat
    values: np.ndarray  # of each band, in physical units
    has_data: bool
    cluster: Cluster | None
    memberships: dict[str, float]  # the largest first, which is its class on the map


class Session:
    """Opens a scene, takes up any labels in the folder, and prepares the rest in the background.

    Parameters
    ----------
    X : array, DataArray, Dataset or path
        One scene. To choose its bands, masks or dates, give what `open_data` returns.
    folder : path, optional
        For the labels and the exports. By default it is named after the scene.
    model : model or path, optional
        Of clusters, or a named map: it is shown in place of new clusters.
    n_clusters : int, default=8
    random_state : int, default=0
    nodata, missing, feature_dim : optional
        As for `fit_map`.

    Examples
    --------
    >>> import tempfile
    >>> import kexp_dask as kx
    >>> scene, truth = kx.datasets.make_scene((200, 300), random_state=0)
    >>> with tempfile.TemporaryDirectory() as folder, kx.session.Session(scene, folder) as session:
    ...     for row, column in session.suggest(20):
    ...         session.label(row, column, f"cover {truth.values[row, column]}")
    ...     session.export("map.tif").wait()["n_reference"]
    20
    """

    def __init__(
        self,
        X: Any,
        folder: str | os.PathLike | None = None,
        *,
        model: Any = None,
        n_clusters: int = 8,
        random_state: int = 0,
        nodata: Any = None,
        missing: str | None = None,
        feature_dim: str | int | None = None,
    ) -> None:
        for module in "rasterio", "shapely":
            require(module, "view", "Labelling a scene")
        if integer("n_clusters", n_clusters, 1) > MOST_CLASSES:
            raise ArgumentError(f"{arg('n_clusters')} may be up to {MOST_CLASSES} here.")
        choice("missing", missing or "skip", ("skip", "partial"))
        reading = {"nodata": nodata, "missing": missing, "feature_dim": feature_dim}
        reading = {name: value for name, value in reading.items() if value is not None}
        self._n_clusters, self._seed = n_clusters, integer("random_state", random_state, 0)
        self._parameters = reading | {"random_state": self._seed}
        self.right_of_way = RightOfWay()
        self.watchers: list[Callable[[], None]] = []  # called by any thread, on any change
        self._warnings: list[Exception] = []
        with hearing_warnings(self._warnings.append):
            self._given = given = Given(X, reading)
            self.title, self.scene = given.title, Scene(given.data, nodata, missing)
            self.clusters = None if model is None else given.under(model, self.scene)
            files = Files(given.folder(folder, self.scene), self.scene.grid, given.inputs.files)
            self.book, self.picture = Book(files, _classes_of(self.clusters)), Picture(self.scene)
        _ = self.picture.usual  # The first picture is read before the passes compete with it.
        self.exporter = Exporter(given.inputs, self.scene.given, self._parameters, files)
        self.learner: Learner | None = None  # once it is ready
        self.latest_outcome: Outcome | None = None  # which may lag behind the labels
        self.n_outcomes, self.learning_error, self.files_error = 0, "", ""
        self._learnt: Any = None
        self._learning, self._starting = threading.Lock(), threading.Lock()
        self.exporting: Job | None = None
        self._exported, self.has_model = self.book.sheet, model is not None
        self.preparing = self._start(self._prepare)

    # Classes and labels. Each change is in the files before its method returns.

    def add_class(self, name: str, color: str | None = None, by: Author = _YOU) -> None:
        self._edit(f"Add {name}", lambda sheet: sheet.with_class(name, color), by)

    def change_class(
        self, name: str, new_name: str | None = None, color: str | None = None, by: Author = _YOU
    ) -> None:
        title = f"Change {name}"
        self._edit(title, lambda sheet: sheet.with_class_changed(name, new_name, color), by)

    def remove_class(self, name: str, by: Author = _YOU) -> None:
        """With its labels."""
        self._edit(f"Delete {name}", lambda sheet: sheet.without_class(name), by)

    def label(self, row: int, column: int, name: str, by: Author = _YOU) -> None:
        """Give a pixel a class, which may be a new one."""
        if not self._has_data_at(place := self.scene.checked_place(row, column)):
            raise ValueError("This pixel has no data, as under a cloud, so it cannot be labelled.")
        self._put(f"Label as {name}", place, Label(name), by)

    def skip(self, row: int, column: int, by: Author = _YOU) -> None:
        """So that it is not suggested again. If it has a label, that stays."""
        place = self.scene.checked_place(row, column)

        def change(sheet: Sheet) -> Sheet:
            return sheet.with_labels({place} - sheet.labelled.keys(), Label(None))

        self._edit("Skip a place", change, by)

    def unlabel(self, row: int, column: int, by: Author = _YOU) -> None:
        self._put("Delete a label", self.scene.checked_place(row, column), None, by)

    def name_cluster(self, number: int, name: str | None, by: Author = _YOU) -> None:
        """Label its typical places, but for any that have a label of their own. None undoes it."""
        cluster = next((each for each in self.clusters or () if each.number == number), None)
        if not (cluster and cluster.places):
            raise ValueError(f"The scene has no pixel of cluster {number}.")

        def change(sheet: Sheet) -> Sheet:
            judged = {at for at, label in sheet.labels.items() if label.cluster is None}
            label = None if name is None else Label(name, number)
            if name is not None:  # The next plain colour would be that of another cluster.
                sheet = sheet.with_class(name, liked=cluster.color)
            return sheet.with_labels([at for at in cluster.places if at not in judged], label)

        self._edit(f"Name {cluster.title}", change, by)

    def name_of(self, cluster: Cluster) -> str | None:
        """The class that it was given as a whole."""
        labels = filter(None, map(self.book.sheet.labels.get, cluster.places))
        return next((each.cover for each in labels if each.cluster == cluster.number), None)

    def undo(self, by: Author = _YOU) -> Edit:
        try:
            return self.book.undo(by)
        finally:
            self._changed()

    def refresh(self) -> None:
        """Take in what another program has written to the files, as each change does first."""
        try:
            self.book.refresh()
            self.files_error = ""
        except (ValueError, OSError) as error:
            self.files_error = self.explained(error)
        self._changed()

    @property
    def labels(self) -> pd.DataFrame:
        """As in their file, which `fit_map` takes as its `reference`."""
        return self.book.files.table_of(self.book.sheet.labels)

    # What follows from them.

    def wait(self) -> Learner:
        """Until the scene has been prepared."""
        if self.learner is None:
            self.preparing.wait()
        if self.learner is None:
            raise ValueError("The session was closed before it was ready.")
        return self.learner

    @property
    def is_behind(self) -> bool:
        """Whether `outcome` has work to do, with the scene prepared."""
        return self.learner is not None and self._learnt != _teaching(self.book.sheet)

    def outcome(self) -> Outcome | None:
        """Areas and accuracy, and what draws the map. None until two classes have labels."""
        learner = self.wait()
        with self._learning:
            if (teaching := _teaching(sheet := self.book.sheet)) != self._learnt:
                outcome, error = None, ""
                try:
                    if len(sheet.colors) > 1:
                        outcome = learner.learn(self.book.files.table_of(teaching[0]), teaching[1])
                except Exception as failure:
                    error = self.explained(failure)
                self.latest_outcome, self.learning_error = outcome, error
                self._learnt, self.n_outcomes = teaching, self.n_outcomes + 1
                self._changed()
            return self.latest_outcome

    def suggest(self, n: int = 10) -> list[Place]:
        """The row and column of the places whose labels would help most."""
        outcome, sheet = self.outcome(), self.book.sheet
        labels = self.book.files.table_of(sheet.labelled)
        return self.wait().suggest(n, labels, outcome, sheet.labels.keys() - sheet.labelled)

    def pixel(self, row: int, column: int) -> Pixel:
        """As far as it is known by now."""
        row, column = place = self.scene.checked_place(row, column)
        coordinates = self.scene.grid.places(np.array([row]), np.array([column]))
        learner, outcome = self.learner, self.latest_outcome
        return Pixel(
            {"row": row, "column": column} | {k: float(v[0]) for k, v in coordinates.items()},
            self.scene.values.at(*place)[:-1].copy(),
            self._has_data_at(place),
            self.clusters.at(*place) if self.clusters else None,
            learner.memberships_at(outcome, place) if learner and outcome else {},
        )

    # The full map.

    def export(self, name: str = "map.tif", overwrite: bool = False) -> Job:
        """Start to write the map and its model into the folder, on any cluster that is active."""
        destinations = self.exporter.destinations(name, overwrite)
        self.book.save()
        if self.outcome() is None:
            raise ValueError(self.learning_error or "A map needs labels of two classes at least.")

        def work(job: Job) -> dict[str, Any]:
            for cache in self.scene.chunks, self.wait().tiles:  # The job needs the room.
                cache.clear()
            self._exported = self.book.sheet
            with job.naming_stages():
                return self.exporter.run(destinations, self._exported.colors)

        with self._starting:
            if self.exporting and self.exporting.status == RUNNING:
                raise ValueError("An export is running already.")
            self.exporter.check(destinations)
            self.exporting = job = self._start(work)
        self._changed()
        return job

    def cancel_export(self) -> None:
        if self.exporting and self.exporting.status == RUNNING:
            self.exporting.cancel()

    @property
    def is_export_outdated(self) -> bool:
        then, now = self._exported, self.book.sheet
        return (then.labelled, then.colors) != (now.labelled, now.colors)

    def command(self, name: str = "map.tif") -> str:
        """What gives the same map as `export`."""
        return self.exporter.command(self.exporter.destinations(name), self.book.sheet.colors)

    # Trouble, and the end.

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(map(self.explained, self._warnings)))

    def explained(self, problem: BaseException) -> str:
        """With the command's options for parameters, if the scene is a file."""
        if not isinstance(problem, (*EXPECTED, Warning)):
            return redact(f"{type(problem).__name__}: {problem}")
        return redact(worded(problem, "the scene") if self.title else str(problem))

    def prepare_again(self) -> None:
        """After a failure, from the step that failed."""
        with self._starting:
            if self.preparing.error:
                self.preparing = self._start(self._prepare)
        self._changed()

    def close(self) -> None:
        """End any work. The labels are saved already."""
        jobs = [job for job in (self.preparing, self.exporting) if job and job.status == RUNNING]
        for job in jobs:
            job.cancel()
        for job in jobs:
            job.join(_CLOSING_SECONDS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def _prepare(self, job: Job) -> None:
        scene = self.scene
        if not scene.values.is_whole:
            job.begin("reading the scene")
            scene.values.gather()
        from kexp_dask.estimators.mapping import named_map
        from kexp_dask.estimators.surveyed import Surveyed
        from kexp_dask.session.clusters import Clusters
        from kexp_dask.session.learning import Learner

        if self.clusters is None:
            job.begin("finding clusters")
            with hearing_warnings(None):  # The sample tells the same, of the scene as it was given.
                self.clusters = Clusters.found_in(scene, self._n_clusters, self._seed)
        elif not self.clusters:
            job.begin("applying the model")
            self.clusters.gather(self._seed)
        job.begin("sampling the scene")
        learner = Learner(scene, Surveyed(scene.given, named_map(self._parameters).get_params()))
        job.begin("describing each pixel's surroundings")
        learner.features.gather()
        if self.clusters is None:
            advice = f"{INPUT} has too few pixels with data for clusters. Try {arg('crop', True)}."
            self._warnings.append(UserWarning(Message(advice)))
        self.learner = learner

    def _start(self, work: Callable[[Job], Any]) -> Job:
        return Job(work, self._changed, self._warnings.append, self.right_of_way)

    def _has_data_at(self, place: Place) -> bool:
        if self.learner:
            return self.learner.has_data_at(place)
        return bool(np.isfinite(clear(self.scene.values.at(*place))).any())

    def _put(self, title: str, place: Place, label: Label | None, by: Author) -> None:
        self._edit(title, lambda sheet: sheet.with_labels([place], label), by)

    def _edit(self, title: str, change: Callable[[Sheet], Sheet], by: Author) -> None:
        try:
            self.book.edit(title, change, by)
        finally:
            self._changed()

    def _changed(self) -> None:
        for watcher in self.watchers:
            watcher()


def _teaching(sheet: Sheet) -> tuple[dict[Place, Label], dict[str, int]]:
    """All of a sheet that its outcome depends on."""
    return sheet.labelled, {name: sheet.classes[name].key for name in sheet.colors}


def _classes_of(clusters: Clusters | None) -> Sheet:
    """A named map's own, to start with."""
    sheet = Sheet()
    if clusters is not None:
        legend = clusters.model.legend
        for name, value in legend.values.items():
            with suppress(ValueError):  # A name that is too long can be typed anew.
                sheet = sheet.with_class(name, hex_of(legend.colors[value]))
    return sheet
