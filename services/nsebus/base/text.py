"""Text in whichever encoding it was sent or saved."""

import codecs
import difflib
from collections.abc import Iterable

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(data: bytes) -> str:
    """UTF-8, else Windows-1252. Never fails."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def decode_document(data: bytes) -> str:
    """A whole text file, with every kind of line end turned into LF."""
    if wide := _wide_encoding(data):
        text = data.decode(wide, "replace")
    else:
        text = decode_text(data.removeprefix(codecs.BOM_UTF8))
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.removesuffix("\x1a")  # DOS tools end a file with Ctrl-Z


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:64:2], data[1:64:2]
    if even and odd and all(even) and not any(odd):
        return "utf-16-le"
    if even and odd and all(odd) and not any(even):
        return "utf-16-be"
    return None


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the nearest known words, else all of them."""
    names = sorted(known)
    if near := difflib.get_close_matches(word, names):
        return f"did you mean {' or '.join(near)}?"
    return f"use one of {', '.join(names)}"
