"""The classes and the labels at one moment, and what may be done to them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple

from kexp_dask.inputs.overlays.class_names import as_name, spelling_key
from kexp_dask.inputs.overlays.reference import class_name
from kexp_dask.io.legend import color_of, hex_of
from kexp_dask.session.colors import color_for

Place = tuple[int, int]  # row and column

MOST_CLASSES, MOST_LABELS = 250, 20_000
_LONGEST_NAME = 60


class Cover(NamedTuple):
    key: int  # from 1: the number that chooses it
    color: str


class Label(NamedTuple):
    cover: str | None  # None for a place that was skipped
    cluster: int | None = None  # if it has its class because that cluster was named


@dataclass(frozen=True)
class Sheet:
    """It never changes: each method gives a new one."""

    classes: Mapping[str, Cover] = field(default_factory=dict)
    labels: Mapping[Place, Label] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(self.classes) > MOST_CLASSES or len(self.labels) > MOST_LABELS:
            raise ValueError(f"The limits are {MOST_CLASSES} classes and {MOST_LABELS:,} labels.")

    @property
    def labelled(self) -> dict[Place, Label]:
        return {place: label for place, label in self.labels.items() if label.cover is not None}

    @property
    def colors(self) -> dict[str, str]:
        """Of the classes that have labels."""
        used = {label.cover for label in self.labels.values()}
        return {name: cover.color for name, cover in self.classes.items() if name in used}

    @property
    def entries(self) -> dict[Any, Any]:
        """Each class under its name, and each label under its place."""
        return {**self.classes, **self.labels}

    @property
    def is_sound(self) -> bool:
        keys, names = {each.key for each in self.classes.values()}, set(map(_key, self.classes))
        has_classes = all(each.cover in self.classes for each in self.labelled.values())
        return has_classes and len(keys) == len(names) == len(self.classes)

    def with_entries(self, changes: Mapping[Any, Any]) -> "Sheet":
        """None removes one."""
        entries = (self.entries | dict(changes)).items()
        classes = [(name, each) for name, each in entries if isinstance(each, Cover)]
        labels = {place: each for place, each in entries if isinstance(each, Label)}
        return Sheet(dict(sorted(classes, key=lambda pair: pair[1])), labels)

    def spelling_of(self, text: str) -> str:
        """As its class is spelled, if there is one that differs only in spaces or capitals."""
        name = checked_name(text)
        return next((each for each in self.classes if _key(each) == _key(name)), name)

    def with_class(
        self, text: str, color: str | None = None, key: Any = None, liked: str | None = None
    ) -> "Sheet":
        """If there is none of that name yet. It gets the `key` and the `liked` colour if free."""
        if (name := self.spelling_of(text)) in self.classes:
            return self
        keys, colors = ({each[n] for each in self.classes.values()} for n in (0, 1))
        is_free = key in range(1, MOST_CLASSES + 1) and key not in keys
        key = int(key) if is_free else next(n for n in count(1) if n not in keys)
        taken = list(map(str, colors))
        color = color_for(name, taken, liked) if color is None else checked_color(color)
        return self.with_entries({name: Cover(key, color)})

    def with_class_changed(self, name: str, text: str | None, color: str | None) -> "Sheet":
        cover, new_name = self._cover(name), name if text is None else checked_name(text)
        if (other := self.spelling_of(new_name)) != name and other in self.classes:
            raise ValueError(f"There is a class called {other} already.")
        cover = cover if color is None else cover._replace(color=checked_color(color))
        labels = {at: self.labels[at]._replace(cover=new_name) for at in self._places_of(name)}
        return self.with_entries({name: None, new_name: cover, **labels})

    def without_class(self, name: str) -> "Sheet":
        """Nor its labels."""
        self._cover(name)
        return self.with_entries(dict.fromkeys([name, *self._places_of(name)]))

    def with_labels(self, places: Iterable[Place], label: Label | None) -> "Sheet":
        """A class that is new is added. None removes the labels."""
        if label is None or label.cover is None:
            return self.with_entries(dict.fromkeys(places, label))
        label = label._replace(cover=self.spelling_of(label.cover))
        return self.with_class(str(label.cover)).with_entries(dict.fromkeys(places, label))

    def _cover(self, name: str) -> Cover:
        if name not in self.classes:
            raise ValueError(f"There is no class called {name}.")
        return self.classes[name]

    def _places_of(self, name: str) -> list[Place]:
        return [place for place, label in self.labels.items() if label.cover == name]


def checked_name(text: Any) -> str:
    """As a reference would be read."""
    if not (name := as_name(text)):
        raise ValueError("A class needs a name.")
    if class_name(name, "-1") is None:
        raise ValueError(
            f"In a file of labels, “{name}” means that there is no class. Choose another name."
        )
    if len(name) > _LONGEST_NAME:
        raise ValueError(f"A class's name may have up to {_LONGEST_NAME} letters.")
    if name.startswith("'"):
        raise ValueError("A class's name cannot start with ', which spreadsheets take for a mark.")
    return name


def checked_color(text: Any) -> str:
    if not (color := color_of(text)):
        raise ValueError(f"A colour must be like #1b7837, not {text!r:.40}.")
    return hex_of(color)


def _key(name: str) -> str:
    return spelling_key(name).casefold()
