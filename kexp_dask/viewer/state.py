"""What the page is told of a session, as JSON."""

import math
import time
from collections import Counter
from typing import Any

import numpy as np

from kexp_dask.geo.areas import Areas
from kexp_dask.io.vectors.fields import COVER
from kexp_dask.session import Session
from kexp_dask.session.jobs import Job
from kexp_dask.session.pyramid import WIDEST_READ


def facts_of(session: Session) -> dict[str, Any]:
    """Those that never change."""
    scene, picture, files = session.scene, session.picture, session.book.files
    areas = Areas.of(scene.grid)
    return {
        "title": session.title or "Scene",
        "height": scene.grid.shape[0],
        "width": scene.grid.shape[1],
        "isUpsideDown": bool(scene.grid.is_upside_down),
        "metres": math.sqrt(areas.unit) if areas.is_even and areas.unit > 0 else None,
        "stride": scene.stride,
        "widestRead": WIDEST_READ,
        "bands": picture.names,
        "usualBands": picture.usual,
        "dates": [date._asdict() for date in picture.dates],
        "hasModel": session.has_model,
        "isFile": bool(session.title),
        "folder": session.exporter.shown(files.folder),
        "labelsFile": session.exporter.shown(files.labels),
        "workingFolder": str(session.exporter.working_folder),
    }


def state_of(session: Session) -> dict[str, Any]:
    # Versions first: whatever changes meanwhile is sent again.
    version, map_version = session.book.version, session.n_outcomes
    sheet, outcome, clusters = session.book.sheet, session.latest_outcome, session.clusters
    counts = Counter(label.cover for label in sheet.labels.values())
    shares, areas = (outcome.shares, outcome.areas_km2) if outcome else ({}, {})
    return {
        "version": version,
        # While the scene is read, its picture is drawn anew each second.
        "picture": "whole" if session.scene.values.is_whole else int(time.monotonic()),
        "preparing": _job(session, session.preparing),
        "isReady": session.learner is not None,
        "isLearning": session.is_behind,
        "clusters": [
            each._asdict() | {"quartiles": numbers(each.quartiles), "name": session.name_of(each)}
            for each in clusters or ()
        ],
        "clustersHaveDoubt": bool(clusters and clusters.has_confidence),
        "classes": [
            cover._asdict()
            | {"name": name, "nLabels": counts[name]}
            | {"share": shares.get(name), "km2": areas.get(name)}
            for name, cover in sheet.classes.items()
        ],
        "labels": [[*place, *label] for place, label in sheet.labels.items()],
        "map": _map(session, map_version),
        "undoable": {author: edit.title for author, edit in session.book.last_edits().items()},
        "warnings": session.warnings,
        "errors": [each for each in (session.files_error, session.learning_error) if each],
        "export": _export(session),
    }


def numbers(values: np.ndarray) -> Any:
    """With the digits that they were stored with, and None for what JSON has no number for."""
    if values.ndim > 1:
        return list(map(numbers, values))
    return [float(f"{each:.6g}") if math.isfinite(each) else None for each in values.tolist()]


def _map(session: Session, version: int) -> dict[str, Any] | None:
    if not (session.learner and (outcome := session.latest_outcome)):
        return None
    doubted = outcome.lesson.disagreements[["row", "column", COVER, "looks_like"]]
    return {
        "version": version,
        "accuracy": outcome.lesson.held_out_accuracy,
        "notes": outcome.lesson.notes,
        "countingStride": session.learner.counting_stride,
        "doubted": doubted.to_numpy().tolist(),
        "unusable": outcome.unusable,
    }


def _job(session: Session, job: Job) -> dict[str, Any]:
    share = job.share
    return {
        "status": job.status,
        "stage": job.stage.replace(f"{session.book.files.folder}/", ""),
        "share": share and round(50 * share) / 50,
        "isCancelling": job.is_cancelling,
        "error": job.error and session.explained(job.error),
    }


def _export(session: Session) -> dict[str, Any] | None:
    if (job := session.exporting) is None:
        return None
    files = job.result["outputs"].values() if job.result else ()
    return _job(session, job) | {
        "files": list(map(session.exporter.shown, files)),
        "isOutdated": session.is_export_outdated,
    }
