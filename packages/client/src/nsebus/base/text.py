"""Text in messages to a person."""

import difflib
from collections.abc import Iterable


def printable(text: str) -> str:
    """A feed's text must not be able to move the cursor or recolour the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the nearest known words, else all of them."""
    names = sorted(known)
    near = difflib.get_close_matches(word, names)
    return printable(f"did you mean {' or '.join(near)}?" if near else f"use one of {', '.join(names)}")
