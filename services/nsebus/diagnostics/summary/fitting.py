"""Finds where a message has changed, by trying each single change of its layout on the samples."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from nsebus.base.settings import Source
from nsebus.base.settings.layouts import changed
from nsebus.codec.cells import read_cell, text_of
from nsebus.diagnostics.summary.fields import reading_for
from nsebus.diagnostics.summary.survey import Sample
from nsebus.feeds.layout import HEADER, Field, Kind, Layout

_SAMPLES_TRIED = 16
_NUMBERS = (Kind.COUNT, Kind.PRICE, Kind.AMOUNT, Kind.SECONDS)
_SPELT = (*_NUMBERS, Kind.TEXT, Kind.CODE)
_LETTERS_ONLY = ("instrument_type", "option_type", "market_type")
_PLAUSIBLE_DAYS = 3660


class Change(NamedTuple):
    """One entry of a message's `widths` or `skip_after`."""

    setting: str
    field: str
    number: int

    def __str__(self) -> str:
        return f"{self.setting} = {{ {self.field} = {self.number} }}"


def likeliest_changes(source: Source, layout: Layout, added: int, samples: Sequence[Sample]) -> list[Change]:
    """Those under which every sample reads well, and none reads better. The likeliest is first."""
    samples = samples[:: 1 + len(samples) // _SAMPLES_TRIED]
    doubts = {}
    ranks = {}
    for change in _changes(layout, added):
        with suppress(ValueError):  # the settings would refuse it
            entry = {change.field: change.number}
            widths, skip_after = (entry, {}) if change.setting == "widths" else ({}, entry)
            (tried,) = changed(source.spec, [layout], widths, skip_after)
            if _length(source, tried) - _length(source, layout) == added and reads_well(
                source, tried, samples
            ):
                doubts[change] = sum(_doubts(tried, sample) for sample in samples)
                # A wider text field throws no byte away. A wider binary one always reads, and proves nothing.
                keeps_all = change.setting == "widths" and layout.cells[change.field].kind in _SPELT
                ranks[change] = not keeps_all, sum(_blanks_beside_skips(tried, each) for each in samples)
    return sorted((each for each in doubts if doubts[each] == min(doubts.values())), key=ranks.__getitem__)


def reads_well(source: Source, layout: Layout, samples: Sequence[Sample]) -> bool:
    for sample in samples:
        cells = sample.cells(layout)
        if cells is None or not all(_is_sound(source, layout.cells[at], cells[at], sample) for at in cells):
            return False
    return True


def _length(source: Source, layout: Layout) -> int:
    return len(layout.widths) + sum(layout.gaps) if source.spec.is_rows else layout.size


def _changes(layout: Layout, added: int) -> Iterator[Change]:
    paths = list(layout.cells)[layout.header_cells : len(layout.widths)]
    if added > 0:
        names = dict.fromkeys(path if path.count(".") < 2 else path.partition(".")[0] for path in paths)
        yield from (Change("skip_after", name, added) for name in reversed([HEADER, *names]))
    for path in reversed(paths):
        width = layout.cells[path].width + added
        if width >= 0:
            yield Change("widths", path, width)


def _is_sound(source: Source, wire: Field, cell: bytes, sample: Sample) -> bool:
    """Stricter than the decoder: a cell that is cut in the wrong place often still parses."""
    if wire.kind is Kind.FILLER:
        return True
    try:
        value = read_cell(wire, cell, reading_for(source, sample))
    except ValueError:
        return wire.null_when is not None and not re.search(rb"\S\s+\S", cell)
    if value and wire.kind in (Kind.SECONDS, Kind.BINARY_SECONDS):
        return bool(abs((value.date() - sample.trade_date).days) < _PLAUSIBLE_DAYS)
    if wire.kind is Kind.CODE:
        allowed = "[A-Z]*" if wire.name in _LETTERS_ONLY else "[A-Z0-9&-]*"
        return re.fullmatch(allowed, value or "") is not None
    return wire.kind is not Kind.TEXT or not re.search("[\0-\b]", text_of(cell))


def _blanks_beside_skips(layout: Layout, sample: Sample) -> int:
    """What is skipped beside a blank field may be that field's value."""
    cells = (sample.cells(layout) or {}).values()
    return sum(any(layout.gaps[at : at + 2]) and not cell.strip() for at, cell in enumerate(cells))


def _doubts(layout: Layout, sample: Sample) -> int:
    """NSE puts numbers on the right of their fields, and text on the left. New bytes are seldom blank."""
    data = sample.content
    doubts = 0
    if not isinstance(data, bytes):
        return 0
    end = 0
    for number, (path, wire) in enumerate(list(layout.cells.items())[: len(layout.widths)]):
        span = layout.span(path)
        cell = data[span]
        skipped = data[end : span.start]
        if skipped:
            is_cut_number = wire.kind in _NUMBERS and skipped[-1:].isdigit() and cell[:1].isdigit()
            doubts += is_cut_number or not skipped.strip(b" \0")
        if wire.kind in _NUMBERS and cell.strip():
            doubts += cell.endswith(b" ") + (wire.kind is Kind.PRICE and cell[-3:-2] != b".")
            doubts += bool(layout.gaps[number + 1]) and data[span.stop : span.stop + 1].isdigit()
        elif wire.kind in (Kind.TEXT, Kind.CODE) and cell.strip(b" \0"):
            doubts += cell[0] in b" \0"
        end = span.stop
    return doubts + (end < len(data) and not data[end:].strip(b" \0"))
