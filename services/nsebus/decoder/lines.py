"""Steps through a text file: the transcoder takes the lines that it can, and the plain path the rest."""

from collections.abc import Callable, Iterator

from nsebus.base.errors import DataError
from nsebus.codec.programs import Program
from nsebus.decoder.files import SLICE_BYTES
from nsebus.decoder.outlet import Outlet


def decode_lines(
    outlet: Outlet,
    file_name: str,
    text: bytes,
    programs: dict[int, Program],
    separator: str,
    plain: Callable[[str, int], None],
) -> Iterator[None]:
    """`text` is UTF-8 with LF line ends. `plain` gets a line and where it starts. Yields after each slice."""
    if not text.endswith(b"\n"):
        text += b"\n"
    start = counted_to = 0
    line_number = 1
    while start < len(text):
        stop = min(start + SLICE_BYTES, len(text))
        while start < stop:
            if programs:
                start = outlet.transcoder.run_lines(programs, ord(separator or "\0"), text, start, stop)
                if start >= stop:
                    break
            end = text.index(b"\n", start)
            try:
                plain(text[start:end].decode(), start)
            except DataError as error:
                line_number += text.count(b"\n", counted_to, start)
                counted_to = start
                outlet.dead_letter(error, text[start:end], file=file_name, line=line_number)
            start = end + 1
        yield
