"""Typer commands whose parameters may be whole groups of options."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Any

from kexp_dask.cli.supervision import supervised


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
