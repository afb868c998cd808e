"""What the words in a file's name say of its date and its band."""

import datetime
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

from kexp_dask._messages import ArgumentError, arg, listing
from kexp_dask.inputs.derived.indices import INDICES
from kexp_dask.io.storage.locations import pure_path, redact


def _as_word(choices: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z0-9])(?:{choices})(?![a-z0-9])", re.IGNORECASE)


BAND_CODE = _as_word(r"(?:b|band_?)\d{1,3}a?")
_OF_SPECTRUM = _as_word(
    rf"{BAND_CODE.pattern}|r?[126]0m|coastal|blue|green|red(?:[_ ]?edge\d?)?|nir\d*|swir_?\d*|"
    "[hv]{2}"
)
_OF_BAND = _as_word(
    rf"{_OF_SPECTRUM.pattern}|{'|'.join(INDICES)}|[gm]?nd[a-z]{{2}}|evi2|nbr2|msavi2?|lai|fapar|"
    r"lwir\d*|s[rt](?=_b\d)|aot|wvp|min|max|mean|median|std|stddev"
)
_YEAR = r"(?<!\d)(?:19|20)\d\d"
_DAY = re.compile(
    rf"{_YEAR}(?:([-_./]?)(?:0[1-9]|1[0-2])\1[0-3]\d|[-_.]?[0-3]\d\d)(?=\d{{6}}(?!\d)|\D|$)"
)
_PERIOD = _as_word(
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
    "sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?|spring|summer|autumn|fall|winter|"
    "djf|mam|jja|son|q[1-4]|wet|dry|pre|post|before|after|early|late"
)
_DATE = re.compile(
    rf"{_DAY.pattern}(?:t?\d{{6}}|t\d\d(?:[-_:]?\d\d){{0,2}}(?![a-z]{{3}}))?|"
    rf"{_YEAR}(?:[-./]\d\d?[-./]\d\d?|[-_.]?\d\d?)?(?!\d)|{_PERIOD.pattern}",
    re.IGNORECASE,
)
# Twin satellites, which see the same on one day.
PLATFORM = _as_word(r"m[oy]d\d\d[a-z]+\d?|terra|aqua|s[12][a-d]|l[cet]0\d")
_PLACEHOLDERS = {"{scene}": "([^/]+)", "{band}": "([^/]+?)", "*": "[^/]*"}


class Words(NamedTuple):
    """Those of a path, in lower case."""

    date: tuple[str, ...]
    band: tuple[str, ...]
    rest: tuple[str, ...]

    @classmethod
    def of(cls, text: str, described: Collection[str] = ()) -> "Words":
        """`described` are further words that are known to be about the band."""
        dateless = _DATE.sub(" ", text := text.lower())
        others = re.findall(r"[^\W_]+", _OF_BAND.sub(" ", dateless))
        return cls(
            tuple(found[0] for found in _DATE.finditer(text)),
            (*_OF_BAND.findall(dateless), *(word for word in others if word in described)),
            tuple(word for word in others if word not in described),
        )


def day_in(path: str) -> str | None:
    """The first whole date in a file's name, or else in the nearest folder's."""
    parts = (*reversed(pure_path(path).parts), path)
    return next((found[0] for part in parts if (found := _DAY.search(part))), None)


def iso_day_in(path: str) -> str | None:
    digits = re.sub(r"\D", "", day_in(path) or "")
    with suppress(ValueError):
        day = datetime.datetime.strptime(digits, "%Y%j" if len(digits) == 7 else "%Y%m%d")
        return day.date().isoformat()
    return None


def without_dates(text: str) -> str:
    return _DATE.sub("", text).strip("-_. ")


def without_spectrum(path: str) -> str:
    return _OF_SPECTRUM.sub("", path)


def stated(pattern: str, names: Sequence[str]) -> list[tuple[str, str]]:
    """The scene and any band of each file, by a pattern such as "*_{band}_{scene}.tif"."""
    parts = re.split(r"(\{\w*\}|\*)", pattern.replace("\\", "/"))
    kinds = [part for part in parts[1::2] if part != "*"]
    if not kinds or not set(kinds) <= _PLACEHOLDERS.keys():
        raise ArgumentError(
            f"{arg('file_pattern')} needs {{scene}}, {{band}} or both, and takes * for anything "
            f"else, as in '*_{{band}}_{{scene}}.tif'; got {pattern!r}."
        )
    ending = "".join(_PLACEHOLDERS.get(part) or re.escape(part) for part in parts)
    matches = [re.search(rf"(?:^|/){ending}$", name, re.IGNORECASE) for name in names]
    if odd := [name for name, found in zip(names, matches, strict=True) if not found]:
        raise ArgumentError(f"{arg('file_pattern', repr(pattern))} does not fit {listing(odd)}.")
    scenes, bands = [], []
    for found in filter(None, matches):
        texts = list(zip(kinds, found.groups(), strict=True))
        scene, band = ("_".join(t for k, t in texts if k == kind) for kind in ("{scene}", "{band}"))
        others = found.string[: found.start(1)] + found.string[found.end(len(kinds)) :]
        scenes.append(scene or others)
        bands.append(band)
    if "{scene}" not in kinds:
        scenes = differing_words(scenes) if len(set(scenes)) > 1 else ["1"] * len(scenes)
    return list(zip(scenes, bands, strict=True))


def names_of_files(paths: Sequence[str]) -> list[str]:
    """A name for each file of a scene that will be the same in the next scene."""
    files = [pure_path(path).with_suffix("") for path in paths]
    codes = [match[-1].upper() for file in files if (match := BAND_CODE.findall(file.name))]
    for names in (
        codes,
        differing_words([file.name for file in files]),
        differing_words([str(file) for file in files]),
        differing_words([redact(path) for path in paths]),
    ):
        if len(set(names)) == len(paths):
            return names
    twice = next(path for path in map(redact, paths) if list(map(redact, paths)).count(path) > 1)
    raise ValueError(f"{twice} is given twice: name each band's file once.")


def undated(names: list[str]) -> list[str]:
    """Without any date that is part of a word, as in ndvi20210301."""
    bare = [re.sub(rf"{_YEAR}\d*", "", name) for name in names]
    return bare if all(bare) and len(set(bare)) == len(names) else names


def labels_of_scenes(scenes: Sequence[Sequence[str]]) -> list[str]:
    """The words in which the scenes' files differ, less those of their bands."""
    bare = [_shared_words(list(map(without_spectrum, names))) for names in scenes]
    for texts in bare, list(map(_shared_words, scenes)):
        for each in [str(pure_path(text or "_").with_suffix("")) for text in texts], texts:
            if len(set(labels := differing_words(each))) == len(scenes) and all(labels):
                return labels
    dates = ["_".join(Words.of(pure_path(names[0]).name).date) for names in scenes]
    return dates if len(set(dates)) == len(scenes) else [names[0] for names in scenes]


def differing_words(texts: Sequence[str]) -> list[str]:
    """What is left of each text without the words with which all begin and end."""
    words = list(map(_split, texts))
    start = _shared_start([parts[:-1] for parts in words])
    words = [parts[start:] for parts in words]
    end = _shared_start([parts[:0:-1] for parts in words])
    return ["".join(parts[: len(parts) - end]) for parts in words]


def _split(text: str) -> list[str]:
    return re.split(r"([-_./\\ ])", text)


def _shared_words(texts: Sequence[str]) -> str:
    shared = set.intersection(*(set(_split(text)) for text in texts))
    return "".join(word for word in _split(texts[0]) if word in shared)


def _shared_start(lists: list[list[str]]) -> int:
    same = [len(set(items)) == 1 for items in zip(*lists, strict=False)]
    return [*same, False].index(False)
