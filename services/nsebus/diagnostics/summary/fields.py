"""Looks into the sampled messages: how their text, prices and dates are spelt, and what times they give."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from nsebus.base.clock import SECOND
from nsebus.base.date_formats import DateFormat
from nsebus.base.settings import Source
from nsebus.base.times import epoch_pivot
from nsebus.codec.cells import CellReading, read_cell, text_of
from nsebus.diagnostics.summary.rules import Rule
from nsebus.diagnostics.summary.survey import MessageGroup, Sample, Survey
from nsebus.feeds import corporate
from nsebus.feeds.categories import V2_TABLES, v2_category
from nsebus.feeds.layout import Field, Kind, Origin

_CONTROL = re.compile("[\x00-\x08\x0e-\x1f\x7f-\x9f\ufffd]")


class Stamp(NamedTuple):
    """One message's own time, in microseconds, beside the time at which it was captured."""

    moment: int
    ts_recv: int | None
    epoch: str | None
    """None for a time that is written out."""


@dataclass
class Findings:
    """What the samples hold that may call for a setting."""

    stamps: list[Stamp] = field(default_factory=list)
    unread_dates: set[str] = field(default_factory=set)


def reading_for(source: Source, sample: Sample) -> CellReading:
    formats = tuple(map(DateFormat, source.date_formats))
    return CellReading(epoch_pivot(sample.trade_date), source.time_offset_seconds, date_formats=formats)


def examine_fields(survey: Survey) -> Findings:
    findings = Findings()
    for group in survey.groups.values():
        samples = survey.samples_of(group)
        if not samples:
            continue
        _judge_code(survey, group)
        if not (group.layout and group.fits):
            continue
        specified_as = survey.source.message_types[group.label].specified_as
        for sample in samples:
            cells = sample.cells(group.layout, specified_as) or {}
            reading = reading_for(survey.source, sample)
            for path, cell in cells.items():
                _judge_cell(survey, findings, group.layout.cells[path], cell, reading)
            _judge_message(survey, group, cells)
            findings.stamps += _stamps(group, cells, sample, reading)
    return findings


def _judge_code(survey: Survey, group: MessageGroup) -> None:
    spec = survey.source.spec
    said = f"{group.code} has a length of {group.length}"
    if group.expected:
        survey.note(Rule.LENGTHS, group.fits, said, group.count)
    if group.layout or group.code[::-1] in spec.messages:
        survey.note(Rule.LETTER_ORDER, not group.is_unknown, f"{group.code} came", group.count)
    if group.code in map(str, (corporate.END_OF_FEED_CODE, corporate.HEARTBEAT_CODE)):
        survey.note(Rule.CONTROL_CODES, not survey.samples_of(group)[0].content, said, group.count)
    elif not survey.samples_of(group)[0].content:
        survey.note(Rule.CONTROL_CODES, False, f"{group.code} is the {group.label}", group.count)


def _judge_cell(survey: Survey, findings: Findings, wire: Field, cell: bytes, reading: CellReading) -> None:
    text = text_of(cell)
    if wire.origin is not Origin.WIRE or not text:
        return
    example = f"{wire.name} {text[:30]!r}"
    if wire.kind is Kind.TEXT and not text.isascii():
        survey.note(Rule.TEXT, not _CONTROL.search(text), f"{wire.name} holds control characters")
    elif wire.kind is Kind.PRICE and text.strip("0"):
        survey.note(Rule.PRICES, "." in text, example)
    elif wire.kind in (Kind.DATE, Kind.DATETIME):
        try:
            if read_cell(wire, cell, reading):
                survey.note(Rule.DATES, True)
        except ValueError:
            survey.note(Rule.DATES, False, example)
            findings.unread_dates.add(text)


def _judge_message(survey: Survey, group: MessageGroup, cells: Mapping[str, bytes]) -> None:
    def text(name: str) -> str:
        return text_of(cells.get(name, b""))

    if text("instrument_type").startswith("FUT"):
        is_option_like = text("option_type") in ("CE", "PE") and re.match("0*[1-9]", text("strike_price"))
        survey.note(Rule.FUTURES, not is_option_like, f"a future has the strike {text('strike_price')}")
    if re.fullmatch("[0-9]{12}", text("announced_on")) and text("announced_on")[4:6] == "20":
        survey.note(Rule.TIMED_DATE, True)
    if group.label in V2_TABLES and text("category") not in ("", "NULL"):
        category = v2_category(group.label, text("category"), None, text("name"))
        survey.note(Rule.CATEGORIES, category is not None, f"{group.label} has {text('category')!r}")


def _stamps(
    group: MessageGroup, cells: Mapping[str, bytes], sample: Sample, reading: CellReading
) -> Iterator[Stamp]:
    assert group.layout
    with suppress(KeyError, ValueError):
        wire = group.layout.cells["ts_event"]
        cell = cells["ts_event"]
        moment = read_cell(wire, cell, reading)
        if moment:
            from_1970 = read_cell(wire, cell, reading._replace(epoch_pivot=0))
            epoch = None if wire.kind is Kind.DATETIME else "1970 UTC" if moment == from_1970 else "1980 IST"
            yield Stamp(int(moment.timestamp()) * SECOND, sample.ts_recv, epoch)
