"""Steps through a text file: the transcoder takes the lines that it can, and the plain path the rest."""

import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

from nsebus.base.errors import DataError, Reason
from nsebus.codec.programs import Program
from nsebus.codec.snapshot_records import MOST_STRAYS
from nsebus.decoder.files import SLICE_BYTES, published_start, remember_published
from nsebus.decoder.outlet import Outlet
from nsebus.decoder.state import DayState

_LONGEST_LINE = 64 << 10
"""A record that Kafka refused for its size would stop the decoder for good."""
_EMPTY = rb"[ \t,;|]*\n"
_EMPTY_LINES = re.compile(rb"[ \t,;|\n]*\n")


class LineFormat(NamedTuple):
    title: str
    separator: str
    """Empty for columns of fixed width."""
    shape: bytes
    """A pattern for the start of any line that some setting could make a record of."""
    programs: dict[int, Program]
    plain: Callable[[str, int], None]
    """Decodes a line, given where it starts."""


def has_many_strays(text: bytes, shape: bytes) -> bool:
    """Whether so many lines are nothing like a record that the file is plainly not its format."""
    strays = re.finditer(rb"\n(?!%b|%b|\Z)" % (shape, _EMPTY), text)
    return any(islice(strays, MOST_STRAYS, None))


def decode_lines(
    outlet: Outlet, day: DayState, file_name: str, text: bytes, lines: LineFormat
) -> Iterator[None]:
    """Publishes a file's new lines, and yields after each slice. `text` is UTF-8 with LF line ends.

    A bad line is a dead letter. But if very many are nothing like a record, they get one between them.
    """
    start = published_start(day, file_name, text)
    if text and start == len(text):
        outlet.set_aside_repeat()
        return
    if text[start : start + 1] not in b"\n":  # the earlier copy may have ended in mid-line
        start = text.rfind(b"\n", 0, start) + 1
    remember_published(day, file_name, text)
    if not text.endswith(b"\n"):
        text += b"\n"
    row = re.compile(b"^" + lines.shape, re.MULTILINE)
    has_given_up = cache(partial(has_many_strays, text, lines.shape))
    counted_to = 0
    line_number = 1
    has_said_so = False
    while start < len(text):
        stop = min(start + SLICE_BYTES, len(text))
        while start < stop:
            if lines.programs:
                start = outlet.transcoder.run_lines(
                    lines.programs, ord(lines.separator or "\0"), text, start, stop
                )
                if start >= stop:
                    break
            empty = _EMPTY_LINES.match(text, start, stop)
            if empty:
                start = empty.end()
                continue
            end = text.index(b"\n", start)
            is_stray = not row.match(text, start, end) and has_given_up()
            if is_stray and has_said_so:
                slice_end = text.index(b"\n", stop - 1) + 1
                following = row.search(text, end, slice_end)
                start = following.start() if following else slice_end
                continue
            outlet.begin_message(text[start:end])
            try:
                if is_stray:
                    has_said_so = True
                    raise DataError(
                        Reason.BAD_FRAME,
                        f"this is no {lines.title} file: over {MOST_STRAYS} lines are nothing like a record, "
                        "and all such were passed over; check where the file came from",
                    )
                if end - start > _LONGEST_LINE:
                    raise DataError(Reason.TOO_LARGE, f"a line has {end - start} bytes; check the line ends")
                lines.plain(text[start:end].decode(), start)
            except DataError as error:
                line_number += text.count(b"\n", counted_to, start)
                counted_to = start
                outlet.dead_letter(error, text[start:end], file=file_name, line=line_number)
            start = end + 1
        yield
