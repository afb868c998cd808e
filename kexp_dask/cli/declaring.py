"""Typer commands whose parameters may be whole groups of options."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Any

from typer.core import TyperCommand, TyperOption

from kexp_dask.cli.supervision import supervised


class StrictCommand(TyperCommand):
    """Refuses an option given with two values, of which Typer would silently keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        rest = super().parse_args(ctx, list(args))
        collecting = copy.copy(self)
        collecting.params = list(map(copy.copy, self.params))
        single = [p for p in collecting.params if isinstance(p, TyperOption) and not p.multiple]
        for option in single:
            option.multiple = True
        given, _, _ = collecting.make_parser(ctx).parse_args(args)
        for option in single:
            if len(distinct := list(dict.fromkeys(given.get(str(option.name), ())))) > 1:
                with supervised():
                    raise ValueError(_complaint(option, distinct))
        return rest


def _complaint(option: TyperOption, given: list[str]) -> str:
    flag = option.opts[0]
    if option.secondary_opts:
        return f"{flag} and {option.secondary_opts[0]} contradict each other: give one of them."
    advice = f"one list: {flag} {','.join(given)}" if option.metavar == "LIST" else "it once."
    return f"{'/'.join(option.opts)} is repeated, as {' and '.join(given)}. Give {advice}"


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter, and run `function` supervised."""
    declared = inspect.signature(function).parameters
    groups: dict[str, Any] = {
        name: each.annotation for name, each in declared.items() if is_dataclass(each.annotation)
    }
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat = [
        field.replace(kind=field.KEYWORD_ONLY)
        for name, each in declared.items()
        for field in fields.get(name, {name: each}).values()
    ]

    @wraps(function)
    def run(**options: Any) -> None:
        for name, group in groups.items():
            options[name] = group(**{field: options.pop(field) for field in fields[name]})
        with supervised(options.get("inputs", ())):
            function(**options)

    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in flat}
    return run
