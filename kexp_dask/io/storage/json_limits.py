"""A look through a long JSON text, in little memory, before the parser takes ten times its size."""

import codecs
import json
from collections import Counter
from typing import IO

# The largest fit has 2 million clusters × features, and its checkpoint ten numbers for each.
MOST_VALUES = 2**25
# The scales of that fit are pairs, which a checkpoint holds twice.
MOST_CONTAINERS = 2**23
MOST_STRINGS = 2**22
PIECE_BYTES = 2**22

_LIMITS = {",": (MOST_VALUES, "values"), "[{": (MOST_CONTAINERS, "lists and objects")}
_LIMITS |= {'"': (2 * MOST_STRINGS, "quotation marks")}


def flaw_of_long_object(file: IO[bytes], tag: str) -> str | None:
    """Why it cannot be an object within the limits that holds the string `tag`, if it cannot."""
    piece = file.read(PIECE_BYTES)
    decoder = codecs.getincrementaldecoder(json.detect_encoding(piece))()
    counts: Counter[str] = Counter()
    quoted, has_tag, end = json.dumps(tag), False, ""
    while piece:
        try:
            text = decoder.decode(piece)
        except UnicodeDecodeError:
            return "not valid JSON"
        if "\0" in text or not (end or text.lstrip().startswith("{")):
            return "not valid JSON"
        if len(piece) == PIECE_BYTES and "," not in text:
            return f"a value is above the limit of {PIECE_BYTES >> 20} MB"
        for marks, (most, noun) in _LIMITS.items():
            counts[marks] += sum(text.count(mark) for mark in marks if mark in text)
            if counts[marks] > most:
                return f"it is above the limit of {most:,} {noun}"
        # A formatter that sorts the keys moves the tag away from the start.
        has_tag = has_tag or quoted in end + text
        end = (end + text.rstrip()[-len(quoted) :])[-len(quoted) :]
        piece = file.read(PIECE_BYTES)
    if not end.endswith("}"):
        return "not valid JSON"
    return None if has_tag else f"it lacks the format {quoted}"
