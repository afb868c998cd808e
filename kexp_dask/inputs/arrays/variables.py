"""Which variables of a Dataset, or of a file of arrays, are the features?"""

import posixpath
from collections.abc import Mapping, Sequence
from typing import Any

from kexp_dask._messages import listing
from kexp_dask.inputs.choosing import Choice, choose
from kexp_dask.inputs.metadata.features import band_dimension
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.inputs.request import Request
from kexp_dask.io.feature import Feature
from kexp_dask.io.read.container import UNDECLARED_COORDINATES, resolve

# The attributes by which CF names the variables that place another, and those that qualify it.
_PLACING = ("coordinates", "bounds", "climatology", "grid_mapping", "formula_terms")
_QUALIFYING = {"ancillary_variables": "ancillary", "cell_measures": "a measure of the cells"}

# An xarray Variable, or an array in a file: each has dims, sizes, dtype, attrs and encoding.
Variables = Mapping[Any, Any]


def choose_variables(
    variables: Variables, request: Request, where: str, coordinates: Sequence[Any] = ()
) -> tuple[list[Any], Choice]:
    """The names of the variables to read, and a record of the choice."""
    offered = _data_variables(variables, coordinates)
    names = _asked_for(variables, request)
    if unknown := [name for name in names or () if name not in variables]:
        raise _refusal(f"{where} has no variable {listing(unknown)}", variables, offered)
    if names is not None and len(set(names)) < len(names):
        raise _refusal(f"{where} was asked for the same variable twice", variables, offered)
    features = offered if names is None else [Feature(name) for name in names]
    if not features:
        raise _refusal(f"{where} has no array of numbers to read", variables, offered)

    # `bands` chooses among the variables, unless they have bands of their own.
    has_bands = any(_has_bands(variables[each.name]) for each in features if not each.aside)
    picker = Request(sought=request.sought) if has_bands else request
    choice = choose(features, picker, where, "variables")
    chosen = [features[position].name for position in choice.positions]
    is_scattered = names is None and len({posixpath.dirname(str(name)) for name in chosen}) > 1
    first = variables[chosen[0]]
    if len(chosen) > 1 and (
        is_scattered
        or _has_bands(first)
        or any(dict(variables[name].sizes) != dict(first.sizes) for name in chosen)
    ):
        raise _refusal(f"{where} holds arrays that cannot be features together", variables, offered)
    return chosen, choice._replace(recipe=choice.recipe | Recipe(variables=tuple(map(str, chosen))))


def full_name(name: Any, names: Sequence[Any]) -> Any:
    """The name in `names` that `name` stands for: its group may be left out if no other has it."""
    text = str(name).strip("/")
    for spell in (str, lambda each: str(each).replace(" ", "_"), _leaf):
        if len(found := [each for each in names if spell(each) == text]) == 1:
            return found[0]
    return name


def _leaf(name: Any) -> str:
    return posixpath.basename(str(name))


def _has_bands(variable: Any) -> bool:
    # An array without dimension names has bands along an axis that is yet to be found.
    return band_dimension(variable.dims) is not None if variable.dims else len(variable.sizes) > 2


def _asked_for(variables: Variables, request: Request) -> list[Any] | None:
    if request.variables is not None:
        return [full_name(name, list(variables)) for name in request.variables]
    # What was computed from the fit's variables may be a variable here.
    own = request.sought.names if request.sought and request.fitted.variables else ()
    wanted = own if own and set(own) <= variables.keys() else request.fitted.variables
    names = [full_name(name, list(variables)) for name in wanted]
    return names if names and all(name in variables for name in names) else None


def _data_variables(variables: Variables, coordinates: Sequence[Any]) -> list[Feature]:
    """All but those that only say where the others lie, with why some are no features."""
    placing = set(coordinates)
    reasons: dict[Any, str] = {}
    for name, variable in variables.items():
        declared = variable.encoding | variable.attrs
        references = {key: str(declared.get(key, "")).split() for key in (*_PLACING, *_QUALIFYING)}
        references["dims"] = list(map(str, variable.dims))
        for key, texts in references.items():
            found = {resolve(text.rstrip(":"), str(name), variables) for text in texts}
            if key in _QUALIFYING:
                reasons |= dict.fromkeys(found - {name}, _QUALIFYING[key])
            else:
                placing |= found
    names = [name for name, each in variables.items() if name not in placing and each.sizes]
    for name in names:
        if variables[name].dtype.kind not in "biuf":
            reasons[name] = "not numbers"
        elif variables[name].attrs.keys() & {"flag_values", "flag_masks"}:
            reasons[name] = "flags"
        elif _leaf(name) in UNDECLARED_COORDINATES and len(variables[name].sizes) > 1:
            reasons[name] = "coordinates"
    if any("/" not in str(name) and name not in reasons for name in names):
        reasons = {name: "in a group" for name in names if "/" in str(name)} | reasons
    return [Feature(name, aside=reasons.get(name)) for name in names]


def _refusal(problem: str, variables: Variables, offered: Sequence[Feature]) -> ValueError:
    contents = [f"{each.name} {_shape(variables[each.name])}" for each in offered]
    advice = f" Choose with variables from: {listing(contents)}." if contents else ""
    return ValueError(f"{problem}.{advice}")


def _shape(variable: Any) -> str:
    if not variable.dims:
        return str(variable.shape)
    return f"({', '.join(f'{dim}: {size}' for dim, size in variable.sizes.items())})"
