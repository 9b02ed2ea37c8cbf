"""Steps through a text file: the transcoder takes the lines that it can, and the plain path the rest."""

from collections.abc import Callable, Iterator

from nsebus.base.errors import DataError, Reason
from nsebus.codec.programs import Program
from nsebus.decoder.files import SLICE_BYTES, published_start, remember_published
from nsebus.decoder.outlet import Outlet
from nsebus.decoder.state import DayState

_LONGEST_LINE = 64 << 10
"""A record that Kafka refused for its size would stop the decoder for good."""


def decode_lines(
    outlet: Outlet,
    day: DayState,
    file_name: str,
    text: bytes,
    programs: dict[int, Program],
    separator: str,
    plain: Callable[[str, int], None],
) -> Iterator[None]:
    """`text` is UTF-8 with LF line ends. `plain` gets a line and where it starts. Yields after each slice."""
    start = published_start(day, file_name, text)
    if text and start == len(text):
        outlet.set_aside_repeat()
        return
    if text[start : start + 1] not in b"\n":  # the earlier copy may have ended in mid-line
        start = text.rfind(b"\n", 0, start) + 1
    remember_published(day, file_name, text)
    if not text.endswith(b"\n"):
        text += b"\n"
    counted_to, line_number = 0, 1
    while start < len(text):
        stop = min(start + SLICE_BYTES, len(text))
        while start < stop:
            if programs:
                start = outlet.transcoder.run_lines(programs, ord(separator or "\0"), text, start, stop)
                if start >= stop:
                    break
            end = text.index(b"\n", start)
            outlet.begin_message(text[start:end])
            try:
                if end - start > _LONGEST_LINE:
                    raise DataError(Reason.TOO_LARGE, f"a line has {end - start} bytes; check the line ends")
                plain(text[start:end].decode(), start)
            except DataError as error:
                line_number += text.count(b"\n", counted_to, start)
                counted_to = start
                outlet.dead_letter(error, text[start:end], file=file_name, line=line_number)
            start = end + 1
        yield
