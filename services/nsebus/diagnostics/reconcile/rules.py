"""What makes a day incomplete. Pure."""

from collections.abc import Container, Iterable, Iterator, Mapping
from decimal import Decimal
from typing import NamedTuple, Self

from nsebus.base.errors import Reason
from nsebus.client.records.common import Gap
from nsebus.client.records.fo import MessageCount
from nsebus.codec.snapshot_records import whole_size
from nsebus.codec.spans import holds
from nsebus.core.dead_letters import Letter
from nsebus.decoder.state import DayState
from nsebus.feeds.files import parse_name
from nsebus.feeds.spec import FeedSpec

_DAMAGE = (Reason.BAD_FRAME, Reason.CHECKSUM, Reason.DECOMPRESSION, Reason.TRUNCATED)


class OpenGap(NamedTuple):
    stream: str
    run: int
    first: int
    last: int


class Totals(NamedTuple):
    """An instrument's day. None is a figure that was not sent."""

    volume: int | None
    turnover: Decimal | None
    open: Decimal | None
    high: Decimal | None
    low: Decimal | None

    def then(self, later: Self) -> "Totals":
        return Totals(
            None if self.volume is None else self.volume + (later.volume or 0),
            None if self.turnover is None else self.turnover + (later.turnover or 0),
            self.open,
            max(filter(None, (self.high, later.high)), default=None),
            min(filter(None, (self.low, later.low)), default=None),
        )


class Difference(NamedTuple):
    instrument: str
    figure: str
    bars: int | Decimal | None
    exchange: int | Decimal | None
    """None where it has no end-of-day record."""


class Miscount(NamedTuple):
    code: str
    announced: int
    received: int


def open_gaps(gaps: Iterable[Gap]) -> list[OpenGap]:
    """What was opened and not filled after."""
    missing: dict[tuple[str, int], list[tuple[int, int]]] = {}
    for gap in gaps:
        spans = missing.setdefault((gap.stream, gap.run), [])
        # Taking it out first keeps a span that is opened twice from counting twice.
        spans[:] = [
            part
            for first, last in spans
            for part in ((first, min(last, gap.first - 1)), (max(first, gap.last + 1), last))
            if part[0] <= part[1]
        ]
        if gap.state == "OPEN":
            spans.append((gap.first, gap.last))
    return sorted(OpenGap(*stream, *span) for stream, spans in missing.items() for span in spans)


def is_made_good(letter: Letter, spec: FeedSpec, day: DayState | None, is_day_whole: bool) -> bool:
    """Whether a dead letter is only a damaged copy of something that did come whole.

    `is_day_whole` says that every number is accounted for, up to the last.
    """
    if day is None or letter["reason"] not in _DAMAGE:
        return False
    stream = letter["stream"]
    number = letter["sequence"]
    if spec.is_files:
        name = parse_name(letter["file"] or "")
        is_record = letter["reason"] == Reason.TRUNCATED and whole_size(letter["data"]) == len(letter["data"])
        if name is None or is_record:  # a record of the wrong length is in a file that counts as whole
            return False
        stream = name.kind
        number = name.number
    if stream in day.streams and number:
        runs = day.streams[stream].runs
        return any(number <= run.high for run in runs) and not any(holds(run.missing, number) for run in runs)
    return is_day_whole and not spec.is_files


def differences(bars: Mapping[str, Totals], official: Mapping[str, Totals]) -> Iterator[Difference]:
    """The close is never compared: the official one is an average."""
    for instrument in sorted(bars.keys() | official.keys()):
        ours = bars.get(instrument)
        theirs = official.get(instrument)
        if ours and ours.volume is None:  # an index, which has no end-of-day record
            continue
        if ours and theirs:
            for figure, summed, sent in zip(Totals._fields, ours, theirs, strict=True):
                is_known = summed is not None and (sent if figure != "volume" else sent is not None)
                if is_known and summed != sent:
                    yield Difference(instrument, figure, summed, sent)
        elif ours:
            yield Difference(instrument, "volume", ours.volume, None)
        elif theirs and theirs.volume:
            yield Difference(instrument, "volume", 0, theirs.volume)


def miscounts(
    counts: Iterable[MessageCount], late: Mapping[str, list[int]], repairs: Container[int] = ()
) -> Iterator[Miscount]:
    """`late` has the raw offsets of each code's late messages: no count includes those after its last.

    One that a repair published, at one of the raw offsets `repairs`, may have been counted or not.
    """
    by_code: dict[str, list[MessageCount]] = {}
    for count in counts:
        by_code.setdefault(count.code or "", []).append(count)
    for code, each in by_code.items():
        announced = sum(count.announced or 0 for count in each)
        own = [offset for offset in late.get(code, ()) if offset >= each[-1].raw_offset]
        afterwards = sum(offset > each[-1].raw_offset and offset not in repairs for offset in own)
        received = sum(count.received or 0 for count in each) + afterwards
        if not received <= announced <= received + sum(offset in repairs for offset in own):
            yield Miscount(code, announced, received)
