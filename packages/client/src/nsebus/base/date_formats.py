"""A date format from the settings, such as `%d/%m/%Y`. Each part has a fixed width, whatever the locale."""

import re
from collections.abc import Iterable
from datetime import datetime

from nsebus.base.clock import IST
from nsebus.feeds.files import MONTHS

_WIDTHS = {"d": 2, "m": 2, "b": 3, "Y": 4, "y": 2, "H": 2, "M": 2, "S": 2}
_PIECE = re.compile(r"%([dmbYyHMS])|([-/.,:_ T])")
_SHAPES = ("dmY", "dmYHM", "dmYHMS")
_MONTH_NAMES = [name[:3].upper() for name in MONTHS]


class DateFormat:
    def __init__(self, text: str) -> None:
        """Raises ValueError for a format that cannot give a date."""
        pieces = _PIECE.findall(text)
        parts = "".join(part for part, _ in pieces).replace("b", "m").replace("y", "Y")
        if _PIECE.sub("", text) or sorted(parts) not in map(sorted, _SHAPES) or text != text.strip():
            raise ValueError(
                f"{text!r} is no date format; write one such as %d/%m/%Y, with %d, %m or %b, and %Y or %y, "
                "and perhaps %H, %M and %S"
            )
        self.template = "".join(mark or part * _WIDTHS[part] for part, mark in pieces)
        """A letter or a mark for each character of a date, such as `dd/mm/YYYY`."""
        self._pattern = re.compile(
            "".join(
                re.escape(mark) or f"(?P<{part}>{'[A-Za-z]' if part == 'b' else '[0-9]'}{{{_WIDTHS[part]}}})"
                for part, mark in pieces
            )
        )

    def to_iso(self, text: str) -> str | None:
        """The date, and its time if the format has one. None unless it is a real date in this format."""
        found = self._pattern.fullmatch(text)
        if not found:
            return None
        part = found.groupdict()
        try:
            month = _MONTH_NAMES.index(part["b"].upper()) + 1 if "b" in part else int(part["m"])
            year = 2000 + int(part["y"]) if "y" in part else int(part["Y"])
            hour, minute, second = (int(part.get(letter, 0)) for letter in "HMS")
            moment = datetime(year, month, int(part["d"]), hour, minute, second, tzinfo=IST)
        except ValueError:
            return None
        return f"{moment.date()} {moment.time()}" if "H" in part else str(moment.date())


def to_iso(text: str, formats: Iterable[DateFormat]) -> str | None:
    """By the first of the formats that fits."""
    return next(filter(None, (each.to_iso(text) for each in formats)), None)


def checked_date_format(text: str) -> str:
    DateFormat(text)
    return text
