"""Opening a command's input, and finding a model's features in it."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kexp_dask._messages import listing
from kexp_dask.cli.options import Reading
from kexp_dask.io import open_data, tables
from kexp_dask.io.storage.locations import exists, filesystem, is_url, naming_errors, redact


@dataclass(frozen=True)
class Opened:
    """An input of rows or pixels, and whatever a command does that depends on that kind."""

    paths: list[str]
    options: Reading
    data: Any

    @property
    def is_table(self) -> bool:
        return hasattr(self.data, "columns")

    @property
    def names(self) -> list[str] | None:
        if self.is_table:
            return list(self.data.columns)
        has_bands = "band" in getattr(self.data, "dims", ())
        return list(map(str, self.data["band"].values)) if has_bands else None

    @property
    def descriptions(self) -> list[str]:
        """What the file calls its bands, if they are only numbered and it tells them apart."""
        texts = getattr(self.data, "attrs", {}).get("long_name")
        names = self.names or []
        if not (isinstance(texts, list | tuple) and all(map(str.isdecimal, names))):
            return []
        folded = [str(text).casefold() for text in texts]
        return folded if len(set(folded)) == len(folded) == len(names) else []

    def reading(self) -> dict[str, Any]:
        """What `open_for_model` needs to find the same features in another input."""
        described = {"descriptions": self.descriptions} if self.descriptions else {}
        return self.options.choices() | described

    def warn_if_nodata_is_replaced(self, nodata: Any) -> None:
        declared = getattr(self.data, "coords", {}).get("nodata")
        if nodata is None or declared is None:
            return
        given = np.array(nodata, dtype=float).ravel()
        for value in np.unique(declared.values[np.isfinite(declared.values)]):
            # A float32 marker is seldom typed with all its digits.
            if not np.isclose(given, value, rtol=1e-7, atol=0).any():
                warnings.warn(
                    f"The input's own nodata value, {value:g}, is read as data, because --nodata "
                    f"{listing([f'{each:g}' for each in given])} takes its place.",
                    stacklevel=1,
                )

    def layout_of_labels(self, model: Any) -> tuple[Any, Any]:
        """An array, and the dimension without which it has the shape of the labels."""
        return self.data, None if self.is_table else model.feature_dim

    def write_table(self, labels: Any, path: str, memberships: Any = None) -> None:
        layout = self.options.layout()
        tables.write_table(self.paths[0], labels, path, memberships=memberships, **layout)

    def figure(self, model: Any) -> Any:
        from kexp_dask import plot

        return plot.overview(model, self.data)

    def annotated(self, summary: dict[str, Any], labels: Any) -> dict[str, Any]:
        return summary

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Put the file's name where the library's messages say X or Y."""
        name = redact(self.paths[0]) if len(self.paths) == 1 else "the input"
        try:
            yield
        except ValueError as error:
            message = re.sub(
                r"^[XY](?= )|(?:(?<= of )|(?<= but ))[XY](?=[ ,:])", lambda _: name, str(error)
            )
            raise ValueError(message) from error


def expand_patterns(arguments: list[str]) -> list[str]:
    """Expand * and [ ] where no shell has: in a URL, or in a container's arguments."""
    paths = []
    for argument in arguments:
        matches = []
        if set("*[") & set(redact(argument)) and not exists(argument):
            fs, pattern = filesystem(argument)
            with naming_errors("list", argument):
                found = sorted(fs.glob(pattern))
            matches = [fs.unstrip_protocol(each) if is_url(argument) else each for each in found]
        paths += matches or [argument]
    return paths


def open_input(paths: list[str], options: Reading, **choices: Any) -> Opened:
    data = open_data(paths, **(choices | options.choices()), **options.layout())
    return Opened(paths, options, data)


def open_for_model(
    paths: list[str], options: Reading, model: Any, at_fit: dict[str, Any], by_position: bool
) -> Opened:
    """The input, with the model's features picked out of it unless the options choose others."""
    names = [str(name) for name in getattr(model, "feature_names_in_", ())]
    described = [] if by_position else at_fit.get("descriptions", [])
    if described and (opened := _open_by_description(paths, options, at_fit)):
        return _renamed(opened, names)
    opened = _open_by_name(paths, options, names, at_fit, by_position)
    if described and opened.descriptions:
        warnings.warn(
            f"Bands were matched by number, though the model's are described as "
            f"{listing(described)} and these as {listing(opened.descriptions)}.",
            stacklevel=1,
        )
    return opened


def _open_by_description(
    paths: list[str], options: Reading, at_fit: dict[str, Any]
) -> Opened | None:
    """The bands that are described as the model's were, in its order, if all are there."""
    described = at_fit["descriptions"]
    bands = described if "bands" in at_fit else None
    with suppress(ValueError):
        opened = open_input(paths, options, bands=bands, variables=at_fit.get("variables"))
        if sorted(found := opened.descriptions) == sorted(described):
            return replace(opened, data=opened.data.isel(band=list(map(found.index, described))))
    return None


def _open_by_name(
    paths: list[str], options: Reading, names: list[str], at_fit: dict[str, Any], by_position: bool
) -> Opened:
    if not by_position:
        for choices in _ways_to_pick(names, at_fit, options):
            # A failure that is not about the choice comes again below.
            with suppress(ValueError):
                opened = open_input(paths, options, **choices)
                if not (names and opened.names):
                    return opened
                if list(map(str.casefold, opened.names)) == list(map(str.casefold, names)):
                    return _renamed(opened, names)

    opened = open_input(paths, options)
    if not (names and opened.names) or (set(names) == set(opened.names) and not by_position):
        return opened
    is_unnamed = any(map(tables.has_made_up_names, (names, opened.names)))
    if len(names) == len(opened.names) and (by_position or is_unnamed):
        if not by_position:
            warnings.warn(
                "Columns without names were matched to the model by position.", stacklevel=1
            )
        return _renamed(opened, names)
    missing = [name for name in names if name not in opened.names]
    raise ValueError(
        f"The model's features are {listing(names)}, but those of {listing(paths)} are "
        f"{listing(opened.names)}{f'; missing: {listing(missing)}' if missing else ''}. Choose "
        f"{len(names)} with --{'columns' if opened.is_table else 'bands'}, and pass "
        "--by-position if they are the same features under other names."
    )


def _ways_to_pick(
    names: list[str], at_fit: dict[str, Any], options: Reading
) -> list[dict[str, Any]]:
    if options.bands or options.columns:
        return []
    # A model of a whole 3-band file must not take the first three bands of a 6-band one.
    is_whole_file = names == [str(number + 1) for number in range(len(names))]
    bands = None if is_whole_file and "bands" not in at_fit else names or at_fit["bands"]
    ways = [{"bands": bands}]
    if at_fit.get("variables"):
        ways.insert(0, {"bands": bands, "variables": at_fit["variables"]})
    return ways if is_whole_file and "columns" not in at_fit else [{"columns": names}, *ways]


def _renamed(opened: Opened, names: list[str]) -> Opened:
    if opened.is_table:
        data = opened.data.rename(columns=dict(zip(opened.data.columns, names, strict=True)))
    else:
        data = opened.data.assign_coords(band=names)
    return replace(opened, data=data)
