"""Fonts for names in scripts that matplotlib's own does not have."""

from contextlib import suppress
from typing import TYPE_CHECKING

from kexp_dask._optional import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def find_fonts(figure: "Figure") -> str:
    """Let each text fall back on installed fonts with its letters. Return any that none has."""
    fonts, text_module = (
        require(f"matplotlib.{name}", "plot", "Plotting") for name in ("font_manager", "text")
    )
    texts = figure.findobj(text_module.Text)
    default = fonts.get_font(fonts.findfont(fonts.FontProperties()))
    lacking = {ord(letter) for text in texts for letter in text.get_text() if letter.isprintable()}
    lacking -= default.get_charmap().keys()
    families = []
    for entry in sorted(fonts.fontManager.ttflist, key=lambda each: each.name) if lacking else ():
        # That font has a box for every letter.
        if entry.name.startswith("Last Resort") or not lacking:
            continue
        with suppress(OSError, RuntimeError):
            if found := lacking & fonts.get_font(entry.fname).get_charmap().keys():
                families.append(entry.name)
                lacking -= found
    for text in texts if families else ():
        text.set_fontfamily([*text.get_fontfamily(), *families])
    return "".join(map(chr, sorted(lacking)))
