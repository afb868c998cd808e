"""What the page may do to a session: each action is one of its methods."""

import json
from typing import Any

from kexp_dask.session import Session
from kexp_dask.session.book import Author
from kexp_dask.viewer.questions import check_ready

_TEXT, _ANY_TEXT, _WHOLE = (str,), (str, type(None)), (int,)
_PLACE: dict[str, tuple[type, ...]] = {"row": _WHOLE, "column": _WHOLE}
# These also take the tab that asks, and the version of the labels that it has seen.
_EDITS: dict[str, dict[str, tuple[type, ...]]] = {
    "add_class": {"name": _TEXT},
    "change_class": {"name": _TEXT, "new_name": _ANY_TEXT, "color": _ANY_TEXT},
    "remove_class": {"name": _TEXT},
    "label": _PLACE | {"name": _TEXT},
    "skip": _PLACE,
    "unlabel": _PLACE,
    "name_cluster": {"number": _WHOLE, "name": _ANY_TEXT},
    "undo": {},
}
_ACTIONS = _EDITS | {
    "export": {"name": _TEXT, "overwrite": (bool,)},
    "cancel_export": {},
    "prepare_again": {},
}
_LONGEST_TAB = 40


def act(session: Session, name: str, body: bytes) -> dict[str, Any]:
    if name not in _ACTIONS:
        raise ValueError("There is no such action.")
    given = _parsed(body, _ACTIONS[name] | {"tab": _TEXT, "seen": _WHOLE})
    author = Author(f"tab {given.pop('tab')[:_LONGEST_TAB]}", given.pop("seen"))
    if name == "export":
        check_ready(session)
    result = getattr(session, name)(**given, **({"by": author} if name in _EDITS else {}))
    if name != "undo":
        return {}
    return {"title": result.title, "places": [at for at in result.after if isinstance(at, tuple)]}


def _parsed(body: bytes, kinds: dict[str, tuple[type, ...]]) -> dict[str, Any]:
    try:
        given = json.loads(body)
    except (ValueError, RecursionError):
        given = None
    is_whole = isinstance(given, dict) and given.keys() == kinds.keys()
    if not (is_whole and all(type(given[name]) in kinds[name] for name in kinds)):
        raise ValueError(f"The action needs JSON with {', '.join(kinds)}, each of its own type.")
    return given
