"""The one sheet that all authors edit: each change is saved first, and can be undone."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from kexp_dask.session.files import Files
from kexp_dask.session.sheet import Sheet

_MOST_EDITS = 1000


class Author(NamedTuple):
    """Such as a tab of the page."""

    name: str = ""
    seen: int | None = None  # the book's version that they act on, if it may be an old one


class Edit(NamedTuple):
    author: str
    title: str
    before: dict[Any, Any]  # the entries that it changed, with None for those that it added
    after: dict[Any, Any]


class ConflictError(ValueError):
    """Someone else has changed what an author meant to change."""


class Book:
    def __init__(self, files: Files, start: Sheet) -> None:
        """`start` is for a folder that has no labels yet."""
        self.files, self.sheet, self.version = files, start, 0
        self._lock, self._edits = threading.RLock(), deque[Edit](maxlen=_MOST_EDITS)
        # For each entry, when it was last changed and by whom.
        self._touched: dict[Any, tuple[int, str | None]] = {}
        self.refresh()

    def refresh(self) -> None:
        """Take in what another program has written to the files."""
        with self._up_to_date():
            pass

    def edit(self, title: str, change: Callable[[Sheet], Sheet], by: Author) -> None:
        with self._up_to_date():
            sheet = change(self.sheet)
            before, after = _differences(self.sheet, sheet)
            for version, author in (self._touched.get(key, (0, by.name)) for key in after):
                if by.seen is not None and version > by.seen and author != by.name:
                    raise ConflictError("That has just been changed elsewhere, so it was left.")
            if after:
                self._save(sheet, by.name)
                self._edits.append(Edit(by.name, title, before, after))

    def save(self) -> None:
        """Bring the sheet and its files into step."""
        with self._up_to_date():
            if not self.files.labels.exists():
                self.files.write(self.sheet)

    def last_edits(self) -> dict[str, Edit]:
        """Each author's."""
        with self._lock:
            return {edit.author: edit for edit in self._edits}

    def undo(self, by: Author) -> Edit:
        """The author's own last edit, unless others have built on it."""
        with self._up_to_date():
            if (edit := self.last_edits().get(by.name)) is None:
                raise ValueError("There is nothing to undo.")
            entries, sheet = self.sheet.entries, self.sheet.with_entries(edit.before)
            is_free = sheet.is_sound and all(entries.get(k) == v for k, v in edit.after.items())
            if is_free:
                self._save(sheet, by.name)
            self._edits = deque((each for each in self._edits if each is not edit), _MOST_EDITS)
            if not is_free:
                raise ConflictError(
                    f"“{edit.title}” has been changed elsewhere since, so it stays."
                )
            return edit

    @contextmanager
    def _up_to_date(self) -> Iterator[None]:
        """With the files, which no other thread or session changes meanwhile."""
        with self._lock, self.files.held():
            if (sheet := self.files.read_if_changed()) is not None:
                self._adopt(sheet, None)
            yield

    def _save(self, sheet: Sheet, author: str) -> None:
        self.files.write(sheet)
        self._adopt(sheet, author)

    def _adopt(self, sheet: Sheet, author: str | None) -> None:
        changed, _ = _differences(self.sheet, sheet)
        self.sheet, self.version = sheet, self.version + 1
        self._touched |= dict.fromkeys(changed, (self.version, author))


def _differences(old: Sheet, new: Sheet) -> tuple[dict[Any, Any], dict[Any, Any]]:
    before, after = old.entries, new.entries
    keys = [key for key in before | after if before.get(key) != after.get(key)]
    return {key: before.get(key) for key in keys}, {key: after.get(key) for key in keys}
