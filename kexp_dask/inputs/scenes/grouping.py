"""Which loose files are the bands of one scene. docs/products.md gives the rules."""

import math
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NoReturn, TypeVar

from kexp_dask._messages import ArgumentError, arg, listing, warn
from kexp_dask.inputs.metadata.spectrum import wavelength_of
from kexp_dask.inputs.scenes.file_names import (
    BAND_CODE,
    PLATFORM,
    day_in,
    labels_of_scenes,
    without_spectrum,
)
from kexp_dask.inputs.scenes.loose_files import LooseFile
from kexp_dask.io.products.sensors import sensor_hinted_in

T = TypeVar("T")
Files = list[LooseFile]

PATTERN_ADVICE = (
    f"Say which part of a name is which, with {arg('file_pattern')} such as "
    "'*_{band}_{scene}.tif'."
)


@dataclass
class Group:
    """The files of one scene."""

    label: str
    files: Files
    date: str = ""  # a label that it shares with the other tiles of its date
    layers: Files = field(default_factory=list)  # of quality


def grouped(files: Files, join: str | None, sought: Sequence[str] = ()) -> list[Group]:
    """`sought` are the features of a model."""
    data = [file for file in files if not file.layer]
    if files[0].stated_scene:
        scenes = _by(data, lambda file: (file.stated_scene, file.place))
        dates = [scene[0].stated_scene for scene in scenes]
    elif join == "stack" and (scenes := _as_in_older_stack(data, sought)):
        dates = [""] * len(scenes)
    else:
        order = {file: position for position, file in enumerate(data)}
        scenes = [sorted(scene, key=order.__getitem__) for scene in _by_evidence(data, join)]
        scenes.sort(key=lambda scene: order[scene[0]])
        _check_lone_files(scenes, join)
        dates = _dates_of_tiles(scenes)
        if join == "stack":
            _warn_of_tiles(scenes)
        else:
            _warn_of_words(scenes)
    _warn_of_sensors(scenes)
    labels = _labels(scenes)
    labels = dates if len(set(dates)) == len(scenes) and all(dates) else labels
    groups = list(map(Group, labels, scenes, dates))
    for layer in files:
        if layer.layer:
            _owner(layer, groups).layers.append(layer)
    return groups


def seem_one_scene(files: Files) -> bool:
    return len({_evidence(file) for file in files if not file.layer}) == 1


def _evidence(file: LooseFile) -> Hashable:
    return file.place, file.words.date, file.sensor


def _labels(scenes: list[Files]) -> list[str]:
    return labels_of_scenes([[file.name for file in scene] for scene in scenes])


def _as_in_older_stack(files: Files, sought: Sequence[str]) -> list[Files]:
    """Release 0.2 knew only spectral bands, so its models have features such as 1:NDVI_2020."""
    scenes = _by(files, lambda file: without_spectrum(file.name))
    dates = {name.rpartition(":")[2] for name in sought}
    if not 1 < len(scenes) == len(dates):
        return []
    is_alike = len(sought) == sum(file.n_bands for file in files)
    return scenes if is_alike or dates == set(_labels(scenes)) else []


def _by(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups: dict[Hashable, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def _by_evidence(files: Files, join: str | None) -> list[Files]:
    """Another place, date or sensor is another scene. Words that are not known need a ruling."""
    slots = _by(files, _evidence)
    is_dated = len({file.words.date for file in files}) > 1
    n_slots_with = Counter(word for slot in slots for word in set().union(*map(_rest, slot)))
    scenes, guesses = [], {}
    for slot in slots:
        parts = _by(slot, lambda file: file.words.rest)
        words = sorted(set.union(*map(_rest, slot)) - set.intersection(*map(_rest, slot)))
        recurs = any(n_slots_with[word] > 1 for word in words)
        are_bands, is_guess = _ruling(parts, words, recurs, is_dated, join)
        scenes += [slot] if are_bands else parts
        if is_guess:
            guesses[are_bands] = words
    for are_bands, words in guesses.items():
        _warn_of_guess("place and date", words, are_bands)
    return scenes


def _warn_of_guess(shared: str, words: list[str], are_bands: bool) -> None:
    warn(
        f"Files of one {shared} differ in the words {listing(words)}, which are taken for "
        f"{'bands' if are_bands else 'scenes'}. That is a guess. {PATTERN_ADVICE}"
    )


def _warn_of_words(scenes: list[Files]) -> None:
    """Lone bands that are to be merged, though they are called as differently as rain and temp."""
    lone = [scene[0] for scene in scenes if len(scene) == 1 and scene[0].n_bands == 1]
    unknown = [f for f in lone if not (f.bands[0].feature.description or f.sensor)]
    for files in _by(unknown, lambda file: file.place):
        stems = [{w.rstrip("0123456789") for w in file.words.rest} for file in files]
        differing = sorted(set.union(*stems) - set.intersection(*stems))
        if words := [w for w in differing if w.isalpha() and len(w) > 2 and not PLATFORM.match(w)]:
            _warn_of_guess("place", words, False)
            return


def _warn_of_sensors(scenes: list[Files]) -> None:
    def is_by_code(file: LooseFile) -> bool:
        """Or by its place in a file."""
        bands = [band.feature for band in file.bands if not wavelength_of(band.feature)]
        titles = [
            band.description or " ".join(file.words.band) * (file.n_bands == 1) for band in bands
        ]
        return any(BAND_CODE.search(title) if title else file.n_bands > 1 for title in titles)

    hinted = sorted({sensor for scene in scenes if (sensor := sensor_hinted_in(scene[0].name))})
    if len(hinted) > 1 and any(is_by_code(file) for scene in scenes for file in scene):
        warn(
            f"The files seem to be of {listing(hinted)}, which number their bands differently, "
            "yet bands are matched by their numbers. Keep the providers' file names, or call the "
            "bands red, nir and so on."
        )


def _warn_of_tiles(scenes: list[Files]) -> None:
    """Where the names show no dates, or what looks like one may number the tile."""
    dates, places = zip(*((scene[0].words.date, scene[0].place) for scene in scenes), strict=True)
    are_days = all(day_in(scene[0].name) for scene in scenes)
    is_doubtful = len(set(dates)) == 1 or (len(set(dates)) == len(scenes) and not are_days)
    if is_doubtful and len(set(places)) > 1:
        warn(
            "These files cover different ground, yet each scene is stacked as a date of its "
            f"own. For tiles, use {arg('join', 'mosaic')}. {PATTERN_ADVICE}"
        )


def _rest(file: LooseFile) -> set[str]:
    return set(file.words.rest)


def _ruling(
    parts: list[Files], words: list[str], recurs: bool, is_dated: bool, join: str | None
) -> tuple[bool, bool]:
    """Whether files of one place and date, differing in `words`, are bands; and if by a guess."""
    if len(parts) == 1:
        return True, False
    files = [file for part in parts for file in part]
    named = {file.words.band for file in files}
    descriptions = [band.feature.description for file in files for band in file.bands]
    are_distinct = all(descriptions) and len(set(descriptions)) == len(descriptions)
    if (is_dated or recurs) and (len(named) == len(files) or (recurs and are_distinct)):
        return True, False
    if all(map(PLATFORM.fullmatch, words)):
        return False, False
    are_single = all(file.n_bands == 1 for file in files)
    is_bare = are_single and not any(named)
    # A stack merges nothing, so it is safe to give each file features of its own.
    is_merged = join != "stack"
    # A median or a stack needs dates, and without any other these words must be them.
    if not recurs or (not is_dated and join != "mosaic"):
        is_doubtful = is_merged and _is_crossed([part[0].words.rest for part in parts])
        if is_doubtful and are_single and len(named) == 1:
            _refuse(files, "differ in two ways, of which one may be the band")
        return False, is_doubtful and len(named) == 1
    if is_dated and len({sum(file.n_bands for file in part) for part in parts}) > 1:
        return True, True
    # Bands are numbered 1, 2, 3; months and hours 01, 02 or 00, 12.
    if is_bare and is_merged and (not is_dated or "1" in words):
        _refuse(files, "cover the same ground, and may be bands or scenes")
    return is_bare and is_dated and not any(map(str.isdecimal, words)), is_dated


def _is_crossed(names: list[tuple[str, ...]]) -> bool:
    """Whether these are all the pairs of two sets of words."""
    pieces = [re.findall(r"\d+|[^\d ]+", " ".join(name)) for name in names]
    columns = [words for words in zip(*pieces, strict=False) if len(set(words)) > 1]
    # Words that change together, as in 0-5cm and 5-15cm, are one set.
    together = _by(columns, lambda words: tuple(map(words.index, words)))
    varying = [set(zip(*each, strict=True)) for each in together]
    shared = set.intersection(*map(set, names))
    has_words = any(not word.isdecimal() for name in names for word in set(name) - shared)
    return has_words and len(varying) > 1 and math.prod(map(len, varying)) == len(names)


def _check_lone_files(scenes: list[Files], join: str | None) -> None:
    """Files that are each a scene must not be named as different bands, unless they are tiles."""
    files = [scene[0] for scene in scenes]
    if any(len(scene) > 1 for scene in scenes) or len({file.words.band for file in files}) == 1:
        return
    if all(file.n_bands > 1 or file.bands[0].feature.wavelength for file in files):
        return  # Their bands can be compared.
    if join == "stack" and len({f.place for f in files}) == 1:
        return  # Nothing is merged.
    is_by_place = len(_by(files, lambda f: (f.place, f.words.band))) == len(
        {f.place for f in files}
    )
    is_only_change = len({(file.words.rest, file.words.date) for file in files}) < len(files)
    if not (is_by_place and (is_only_change or not all(file.words.band for file in files))):
        _refuse(files, "seem to be different bands, but none of them belong to one scene")


def _dates_of_tiles(scenes: list[Files]) -> list[str]:
    """The date of each scene, if all have one and some are tiles of the same."""
    files = [scene[0] for scene in scenes]
    shared = set.intersection(*(set(file.words.date) for file in files))
    dates = ["_".join(word for word in file.words.date if word not in shared) for file in files]
    days = [day_in(file.name) for file in files]
    dates = list(map(str, days)) if all(days) and len(set(days)) > 1 else dates
    n_tiles = len({(date, file.place) for date, file in zip(dates, files, strict=True)})
    return dates if all(dates) and len(set(dates)) < n_tiles == len(files) else [""] * len(files)


def _owner(layer: LooseFile, groups: Sequence[Group]) -> Group:
    """The scene of the layer's place and day whose name is most like its own."""

    def likeness(group: Group) -> int:
        file = group.files[0]
        if layer.stated_scene:
            return file.stated_scene == layer.stated_scene
        if day_in(file.name) != day_in(layer.name):
            return 0
        ours, theirs = ({*each.words.rest, *each.words.date} for each in (file, layer))
        is_other = ours - theirs and theirs - ours and not day_in(file.name)
        return 0 if is_other else 1 + len(ours & theirs)

    near = [(likeness(each), each) for each in groups if each.files[0].place == layer.place]
    best = max((score for score, _ in near), default=0)
    owners = [group for score, group in near if score == best > 0]
    if len(owners) != 1:
        problem = "more than one scene" if owners else "none of the scenes"
        raise ArgumentError(
            f"{layer.name} looks like a quality layer, but belongs to {problem} by its name and "
            f"place. Leave it out, or say which part of a name is which with {arg('file_pattern')}."
        )
    return owners[0]


def _refuse(files: Files, problem: str) -> NoReturn:
    raise ArgumentError(f"{listing([file.name for file in files])} {problem}. {PATTERN_ADVICE}")
