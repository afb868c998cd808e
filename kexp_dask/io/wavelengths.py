"""Wavelengths, which formats give in several units or in none."""

import re
from typing import Any

_NANOMETRES = {
    r"nm|nano.*": 1.0,
    r"[uµμ]m|micro.*": 1e3,
    r"mm|milli.*": 1e6,
    r"m|met(re|er)s?": 1e9,
}
# No band is shorter than this in nanometres, and none is longer in micrometres.
_UNIT_DIVIDE = 100


def in_nanometres(value: Any, unit: Any = None) -> float | None:
    """None if it is no number, or its unit is not a length, such as a wavenumber's."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    unit = str(unit or "").strip().lower()
    if unit in ("", "unknown"):
        unit = "nm" if number >= _UNIT_DIVIDE else "um"
    factor = next((each for name, each in _NANOMETRES.items() if re.fullmatch(name, unit)), None)
    return round(number * factor, 6) if factor and 0 < number < float("inf") else None
