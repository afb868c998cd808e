"""Several references as one: shapes and rasters, whose classes meet by their names."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kexp_dask.geo.window import Window
from kexp_dask.inputs.overlays.claims import Claims, Member, RasterReference, ShapeReference
from kexp_dask.inputs.overlays.class_names import one_spelling, spelling_key
from kexp_dask.io.legend import Color


@dataclass(frozen=True)
class Reference:
    """A member's code or group `n` is numbered `n * len(members) + its position` here."""

    members: tuple[Member, ...]

    @property
    def name(self) -> str:
        return ", ".join(dict.fromkeys(member.name for member in self.members))

    def meets(self, window: Window) -> bool:
        return any(member.meets(window) for member in self.members)

    def near(self, window: Window) -> "Reference":
        return replace(self, members=tuple(member.near(window) for member in self.members))

    def name_of(self, code: int) -> str:
        own, position = divmod(code, len(self.members))
        return self.members[position].names.get(own, str(own))

    @property
    def points(self) -> pd.DataFrame | None:
        """If it is nothing else."""
        return getattr(self.members[0], "points", None) if len(self.members) == 1 else None

    def are_passed_over(self, places: np.ndarray) -> np.ndarray:
        """Whether each (row, column), or (row,) of a table, was listed and left without a class."""
        tables = (getattr(member, "points", None) for member in self.members)
        blanks = (each[each.cover.isna()] for each in tables if each is not None)
        pixels = {(y // 1, x // 1) for each in blanks for y, x in zip(each.y, each.x, strict=True)}
        pixels = pixels.union(*(getattr(member, "passed_over", ()) for member in self.members))
        return np.array([tuple(place) in pixels for place in places.tolist()], bool)

    def number_of(self, code: int) -> int | None:
        """What its own file numbers a class, if it does."""
        own, position = divmod(int(code), len(self.members))
        if isinstance(self.members[position], RasterReference):
            return own
        return int(name) if (name := self.name_of(code)).isdecimal() else None

    def classes(self, codes: Any, given: Iterable[str] = ()) -> tuple[pd.Series, dict[str, int]]:
        """The name of each of these codes, and the number of each name that has one.

        Where only white space sets them apart, a name that was `given` is the reference's too.
        """
        names = pd.Series({code: self.name_of(code) for code in np.unique(codes)})
        usual, spelled = one_spelling(names), {spelling_key(name): name for name in given}
        names = names.map(lambda name: spelled.get(spelling_key(name), usual[name]))
        numbers = ((name, self.number_of(code)) for code, name in names[::-1].items())
        return names, {name: number for name, number in numbers if number is not None}

    def color_of(self, code: int) -> Color | None:
        own, position = divmod(int(code), len(self.members))
        member = self.members[position]
        return member.colors.get(own) if isinstance(member, RasterReference) else None

    def held_out_groups(self, counts: pd.DataFrame) -> tuple[pd.Series, str]:
        """For each row, the group with which it is held out; and what such groups are."""
        numbered, kinds = [], []
        for position, (member, groups) in enumerate(self.by_member(counts)):
            if groups.empty:
                continue
            if isinstance(member, RasterReference):
                groups, kind = member.joined(groups)
            else:
                kind = member.kinds
            numbered.append(groups * len(self.members) + position)
            kinds.append(kind)
        return pd.concat(numbered).reindex(counts.index), " and ".join(dict.fromkeys(kinds))

    def shapes_left_out(self, found: pd.DataFrame) -> dict[str, int]:
        """By the cause. `found` has the group of every claim."""
        for member, groups in self.by_member(found):
            if isinstance(member, ShapeReference):
                n_unseen = len(member.codes) - groups.nunique()
                return member.left_out | {"shapes_without_pixel": n_unseen}
        return {}

    def are_judged(self, groups: np.ndarray) -> np.ndarray:
        """False for each group that has its class only because its cluster was given it."""
        own, positions = np.divmod(groups, len(self.members))
        is_judged = np.ones(len(groups), bool)
        for position, member in enumerate(self.members):
            if isinstance(member, ShapeReference):
                is_judged[positions == position] = member.is_judged[own[positions == position]]
        return is_judged

    def by_member(self, counts: pd.DataFrame) -> Iterator[tuple[Member, pd.Series]]:
        """Each member, and in its own numbers the groups of the rows that it gave."""
        own, positions = divmod(counts.group, len(self.members))
        for position, member in enumerate(self.members):
            yield member, own[positions == position]

    def claims(self, window: Window) -> Claims:
        """A pixel counts once, for the first that claims it, and not at all if two disagree."""
        count = len(self.members)
        if count == 1:
            return self.members[0].claims(window)
        shape = [part.stop - part.start for part in window]
        is_taken, is_disputed = np.zeros((2, *shape), bool)
        codes, groups, classes = np.zeros((3, *shape), np.int64)
        numbers: dict[str, int] = {}
        for position, member in enumerate(self.members):
            if not member.meets(window):
                continue
            own = member.claims(window)
            own_codes = own.codes * count + position
            index, distinct = pd.factorize(own_codes)
            keys = (spelling_key(self.name_of(code)) for code in distinct)
            named = np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)[index]
            is_new = ~is_taken[own.where]
            is_disputed[own.where] |= own.is_disputed | (~is_new & (classes[own.where] != named))
            layers: Any = (
                (codes, own_codes),
                (groups, own.groups * count + position),
                (classes, named),
            )
            for layer, values in layers:
                layer[own.where & ~is_taken] = values[is_new]
            is_taken |= own.where
        return Claims(is_taken, codes[is_taken], groups[is_taken], is_disputed[is_taken])
