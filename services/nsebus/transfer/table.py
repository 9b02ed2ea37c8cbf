"""Records as a table that grows a row at a time, with the most telling columns that fit the terminal."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any

from nsebus.base.clock import IST
from nsebus.base.text import printable
from nsebus.codec.json_lines import to_json, to_text

_LEADING = (
    *("topic", "start", "ts_event", "instrument", "symbol", "as_on_date", "last_price", "bid_price"),
    *("ask_price", "open", "high", "low", "close", "volume", "total_quantity", "closed", "partial"),
)
_TRAILING = ("trade_date", "source", "sequence", "ts_recv", "late", "gaps", "raw_offset", "version", "data")
_IN_THE_INSTRUMENT = ("instrument_type", "symbol", "series", "expiry_date", "strike_price", "option_type")
_WIDEST = 60
_GAP = "  "


class RecordTable:
    def __init__(self, width: int, fields: Sequence[str] | None = None) -> None:
        """Named fields are all shown, in that order, whatever the width."""
        self._width = width
        self._fields = fields
        self._widths: dict[str, int] = {}
        self._numeric: set[str] = set()
        self._shown: dict[str, int] = {}

    def lines(self, records: Sequence[Mapping[str, Any]]) -> list[str]:
        """The heading comes again whenever a column has had to grow."""
        if not records:
            return []
        rows = [{name: _cell(value) for name, value in record.items()} for record in records]
        for record, row in zip(records, rows, strict=True):
            self._numeric |= {name for name, value in record.items() if type(value) in (int, float, Decimal)}
            for name, text in row.items():
                self._widths[name] = max(self._widths.get(name, len(name)), len(text))
        shown = self._fitting()
        before = self._shown
        self._shown = shown
        heading = [] if shown == before else [{name: name for name in shown}]
        return [self._line(row) for row in (*heading, *rows)]

    def _fitting(self) -> dict[str, int]:
        if self._fields:
            return {name: self._widths[name] for name in self._fields}
        fitting = {}
        left = self._width
        for name in sorted(self._widths, key=self._rank):
            width = min(self._widths[name], _WIDEST)
            if width > left and (name in self._numeric or left < _WIDEST // 2):
                break
            fitting[name] = min(width, left)
            left -= fitting[name] + len(_GAP)
        return fitting

    def _rank(self, name: str) -> int:
        if name in _IN_THE_INSTRUMENT and "instrument" in self._widths:
            return len(_TRAILING) + 1
        if name in _LEADING:
            return _LEADING.index(name) - len(_LEADING)
        return _TRAILING.index(name) + 1 if name in _TRAILING else 0

    def _line(self, row: Mapping[str, str]) -> str:
        cells = []
        for name, width in self._shown.items():
            text = row.get(name, "")
            text = text if len(text) <= width else f"{text[: width - 3]}..."
            cells.append(text.rjust(width) if name in self._numeric else text.ljust(width))
        return _GAP.join(cells).rstrip()


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Decimal):
        return f"{value:.4f}".removesuffix("00")
    if isinstance(value, datetime):
        return value.astimezone(IST).strftime("%Y-%m-%d %H:%M:%S")
    if isinstance(value, dict | list):
        return to_json(value)
    return printable(str(value)) if isinstance(value, str | int | float) else to_text(value)
