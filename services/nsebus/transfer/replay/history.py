"""A range of a raw topic, with the masters that were in use during it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import date

from confluent_kafka import Message

from nsebus.base.errors import SetupError
from nsebus.base.settings import Feed
from nsebus.bus.raw import Raw, raw_of
from nsebus.bus.reader.messages import Advance, readable, selected
from nsebus.bus.reader.plan import ReadPlan, make_plan
from nsebus.bus.reader.selection import Selection
from nsebus.bus.reader.stream import TopicStream
from nsebus.bus.reading import read_ranges
from nsebus.feeds.catalogue import SPECS
from nsebus.feeds.files import MASTER, parse_name
from nsebus.transfer.replay.files import Assembler
from nsebus.transfer.replay.masters import masters_in

Notice = Callable[[str], None]


def first_raw(stream: TopicStream, selection: Selection) -> Raw | None:
    return next(_raws(selected(make_plan(stream, selection))), None)


def feed_of(stream: TopicStream) -> Feed:
    if raw := first_raw(stream, Selection()):
        return raw.receipt.feed
    raise SetupError(f"{stream.name} holds no records, or only withdrawn ones; receive or ingest some first")


def history(plan: ReadPlan, advance: Advance, *, with_masters: bool = True) -> Iterator[Raw]:
    """In the raw topic's order. A master comes just before the first record that needs it."""
    spec = SPECS[feed_of(plan.stream)] if with_masters else None
    if spec and spec.is_files and spec.files.has_master:
        yield from _with_snapshot_masters(plan, advance)
        return
    begun: set[date] = set()
    for raw in _raws(selected(plan, advance)):
        if spec and spec.market and raw.receipt.trade_date not in begun:
            begun.add(raw.receipt.trade_date)
            earlier = Selection(end=raw.offset, trade_date=raw.receipt.trade_date)
            passed_over = _raws(selected(make_plan(plan.stream, earlier)))
            limit = plan.stream.bus.settings.decoder.max_file_bytes
            yield from masters_in(spec, passed_over, limit)
        yield raw


def _with_snapshot_masters(plan: ReadPlan, advance: Advance) -> Iterator[Raw]:
    """The master in use may be of any earlier day, so this looks at all that is kept before the range."""
    stream = plan.stream
    everything = replace(plan, selection=Selection(), starts={0: plan.kept[0].start}, since=None, until=None)
    assembler = Assembler()
    owed: dict[date, list[int]] = {}  # for each date with a master, the offsets of it that are not yet given
    for message in selected(everything, advance):
        in_range = (message.offset() or 0) >= plan.starts[0] and bool(plan.filter.select([message]))
        for raw in _raws([message]):
            day, name = raw.receipt.trade_date, raw.receipt.chunk and parse_name(raw.receipt.chunk.name)
            if name and name.kind == MASTER:
                if (file := assembler.add(raw)) and file.content:
                    is_given = in_range and file.offsets[0] >= plan.starts[0]
                    owed[day] = [] if is_given else file.offsets
            elif in_range and (in_use := max((each for each in owed if each <= day), default=None)):
                yield from _recall(stream, owed[in_use])
                owed[in_use] = []
            if in_range:
                yield raw


def _recall(stream: TopicStream, offsets: list[int]) -> Iterator[Raw]:
    if offsets:
        around = read_ranges(stream.bus, {(stream.name, 0): range(offsets[0], offsets[-1] + 1)})
        yield from (raw for raw in _raws(around) if raw.offset in offsets)


def _raws(messages: Iterable[Message]) -> Iterator[Raw]:
    """Without the markers of `retract` and `repair`, which are no data and concern only their own prefix."""
    return (raw for raw in readable(raw_of, messages) if not raw.receipt.action)
