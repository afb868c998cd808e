"""Which of an input's bands are read, and which features are made of them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from kexp_dask.inputs.derived.indices import INDICES, Output, index_feature, sources_of
from kexp_dask.inputs.metadata.features import (
    announce_left_out,
    check_each_once,
    find_band,
    usual_bands,
)
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.inputs.request import Request
from kexp_dask.io.feature import Feature


class Choice(NamedTuple):
    positions: list[int]  # of the bands to read
    recipe: Recipe = Recipe()
    outputs: tuple[Output, ...] = ()  # the features to make of them, if they are not just those


def choose(
    features: Sequence[Feature], request: Request, where: str, option: str = "bands"
) -> Choice:
    """As the user asks; or else the model's features; or else the usual ones."""
    if request.bands is not None:
        check_each_once(wanted := _found(request.bands, features, where), request.bands)
        return _choice(wanted, features, where)
    fitted, positions = request.fitted, usual_bands(features)
    if request.sought:
        if found := request.sought.find(features):
            return Choice(found)
        computable = [each for each in _found(fitted.indices, features, where) if each in INDICES]
        offered = [*range(len(features)), *computable]
        if found := request.sought.find([*features, *map(index_feature, map(str, computable))]):
            return _choice([offered[position] for position in found], features, where)
        # The names of a stack's features have its dates in them.
        is_built = fitted.indices or (
            fitted.join == "stack" and len(fitted.bands) != len(positions)
        )
        if fitted.bands and is_built:
            with suppress(ValueError):
                return _choice(_found(fitted.bands, features, where), features, where)
    if len(positions) == len(features):
        return Choice(positions)
    reasons = {str(each.name): each.aside for each in features if each.aside}
    if not request.sought:
        announce_left_out(reasons, where, option)
    return Choice(positions, Recipe(left_out=tuple(reasons.items())))


def _found(wanted: Sequence[int | str], features: Sequence[Feature], where: str) -> list[int | str]:
    """The position of each band; or the name of an index that is not among them."""
    found: list[int | str] = []
    for band in wanted:
        try:
            found.append(find_band(band, features, where))
        except ValueError:
            if str(band).lower() not in INDICES:
                raise
            found.append(str(band).lower())
    return found


def _choice(found: Sequence[int | str], features: Sequence[Feature], where: str) -> Choice:
    used = [sources_of(n, features, where) if isinstance(n, str) else [n] for n in found]
    positions = list(dict.fromkeys(position for each in used for position in each))
    if not (indices := tuple(each for each in found if isinstance(each, str))):
        return Choice(positions)
    names = [tuple(str(features[position].name) for position in each) for each in used]
    outputs = tuple(
        Output(each, sources, True) if isinstance(each, str) else Output(sources[0], sources)
        for each, sources in zip(found, names, strict=True)
    )
    return Choice(positions, Recipe(indices=indices), outputs)
