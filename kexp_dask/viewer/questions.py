"""What the page may ask of a session. Each answer is bounded in size."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kexp_dask.engine.spatial.patches import Box
from kexp_dask.session import Session
from kexp_dask.viewer.state import numbers

Query = Mapping[str, str]
_TILE, _ROUND = 256, 10


def answer(session: Session, name: str, query: Query) -> bytes | dict[str, Any]:
    if name not in _QUESTIONS:
        raise ValueError("There is no such question.")
    return _QUESTIONS[name](session, query)


def _picture(session: Session, query: Query) -> bytes:
    """Red, green, blue and alpha for each pixel."""
    return session.picture.within(*_part(session, query), _integers(query, "bands", 3)).tobytes()


def _classes(session: Session, query: Query) -> bytes:
    """A plane of each pixel's key or 0, and one of its doubt from 0 to 255."""
    box, stride = _part(session, query)
    if not (session.learner and (outcome := session.latest_outcome)):
        return bytes(2 * np.prod(box.thinned(stride).shape).item())
    keys, confidence = session.learner.within(outcome, box, stride)
    return _planes(np.maximum(keys, 0), confidence)


def _clusters(session: Session, query: Query) -> bytes:
    """The same, with the clusters numbered from 1."""
    if not session.clusters:
        raise ValueError("There are no clusters yet.")
    positions, confidence = session.clusters.within(*_part(session, query))
    return _planes(positions + 1, confidence)


def _swatches(session: Session, query: Query) -> bytes:
    """Each cluster's colour in the picture."""
    medians = [[*cluster.quartiles[1], 1] for cluster in session.clusters or ()]
    values = np.reshape(medians, (-1, session.scene.data.n_features + 1))
    return session.picture.colored(values, _integers(query, "bands", 3)).tobytes()


def _pixel(session: Session, query: Query) -> dict[str, Any]:
    pixel = session.pixel(*_integers(query, "at", 2))
    return {
        "place": {name: each for name, each in pixel.place.items() if np.isfinite(each)},
        "values": numbers(pixel.values),
        "hasData": pixel.has_data,
        "cluster": pixel.cluster.number if pixel.cluster else None,
        "memberships": list(pixel.memberships.items())[:2],
    }


def _suggestions(session: Session, query: Query) -> dict[str, Any]:
    check_ready(session)
    return {"places": session.suggest(_ROUND)}


def _command(session: Session, query: Query) -> dict[str, Any]:
    return {"command": session.command(query.get("name", ""))}


_QUESTIONS: dict[str, Callable[[Session, Query], bytes | dict[str, Any]]] = {
    "picture": _picture,
    "classes": _classes,
    "clusters": _clusters,
    "swatches": _swatches,
    "pixel": _pixel,
    "suggestions": _suggestions,
    "command": _command,
}


def check_ready(session: Session) -> None:
    """From Python one would wait."""
    if session.learner is None:
        raise ValueError("The scene is still being prepared.")


def _integers(query: Query, name: str, count: int) -> list[int]:
    items = query.get(name, "").split(",")
    if len(items) != count or not all(each.isdecimal() and len(each) < 10 for each in items):
        raise ValueError(f"{name} needs {count} whole numbers.")
    return list(map(int, items))


def _part(session: Session, query: Query) -> tuple[Box, int]:
    box, (stride,) = Box(*_integers(query, "box", 4)), _integers(query, "stride", 1)
    if stride.bit_count() != 1 or box.top % stride or box.left % stride:
        raise ValueError("The stride must be a power of 2, at a multiple of which the box starts.")
    is_tile = all(0 < side <= _TILE for side in box.thinned(stride).shape)
    if not is_tile or box != box.clipped(session.scene.whole):
        raise ValueError(f"The box must lie in the scene, and give up to {_TILE} pixels a side.")
    return box, stride


def _planes(numbers: np.ndarray, confidence: np.ndarray) -> bytes:
    doubt = np.rint(255 * np.nan_to_num(1 - confidence).clip(0, 1))
    return numbers.astype(np.uint8).tobytes() + doubt.astype(np.uint8).tobytes()
