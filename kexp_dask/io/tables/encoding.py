"""Which encoding a text file is in."""

import codecs
import re

import charset_normalizer

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKED = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]
_CODE_PAGES += ["cp1250", "cp1252"]
_FOREIGN_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][\x40-\xff]*")


def find_encoding(head: bytes, given: str | None, source: str) -> tuple[str | None, int]:
    """The encoding that is marked, given or evident, and the length of its byte-order mark."""
    try:
        given = given and codecs.lookup(given).name.removesuffix("-sig")
        "".encode(given or "utf-8", "replace")  # Not every codec is one of text files.
    except (LookupError, ValueError):
        raise ValueError(
            f"--encoding {given!r} is not known; use a name such as utf-8, cp1252 or shift_jis"
        ) from None
    for encoding in _MARKED:
        if head.startswith(mark := "\ufeff".encode(encoding)):
            return encoding, len(mark)
    even, odd = head[::2].count(0), head[1::2].count(0)
    order = "le" if odd >= even else "be"
    if given in ("utf-16", "utf-32"):
        return f"{given}-{order}", 0
    if not given and abs(odd - even) > len(head) / 3:
        return f"utf-16-{order}", 0
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x1a]", head))
    if not given and controls > max(2, len(head) / 25):
        raise ValueError(f"{source} is a binary file, not a table of text; export it as CSV")
    return given, 0


def guess_code_page(data: bytes) -> tuple[str, str] | None:
    """The likeliest code page of bytes that are not UTF-8, and a word as it reads in it."""
    words = list(dict.fromkeys(_FOREIGN_WORD.findall(data)))[:1000]
    text = b" ".join(words)
    as_utf8 = text.decode("utf-8", "replace")
    broken = as_utf8.count("\ufffd")
    if sum(not letter.isascii() for letter in as_utf8) >= 2 * broken:
        return None  # Damaged UTF-8, which any code page would garble.
    # Western text has its accents one or two at a time, and too few for statistics.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", text):
        encoding = "cp1252"
    elif best := charset_normalizer.from_bytes(text, cp_isolation=_CODE_PAGES).best():
        encoding = best.encoding
    else:
        return None
    return encoding, words[0].decode(encoding, "replace")
