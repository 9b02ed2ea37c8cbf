"""Prints a table for a person, or for `grep`."""

import sys

from rich.console import Console, RenderableType

_NEVER_WRAPS = 10_000


def show(renderable: RenderableType) -> None:
    """Into a pipe or a file, no line is wrapped or padded."""
    if sys.stdout.isatty():
        Console(highlight=False).print(renderable)
        return
    console = Console(width=_NEVER_WRAPS, color_system=None)
    for line in console.render_lines(renderable, pad=False):
        print("".join(segment.text for segment in line).rstrip())
