"""A range of a raw topic, with the masters that were in use during it."""

from collections.abc import Callable, Iterable, Iterator
from datetime import date, timedelta
from itertools import takewhile

from confluent_kafka import Message

from nsebus.base.clock import to_date
from nsebus.base.errors import SetupError
from nsebus.base.settings import Feed
from nsebus.bus.raw import Raw, raw_of
from nsebus.feeds.catalogue import SPECS
from nsebus.feeds.files import MASTER, parse_name
from nsebus.reader.days import DayCatalogue
from nsebus.reader.decoding import readable
from nsebus.reader.messages import Advance, selected
from nsebus.reader.plan import ReadPlan, make_plan
from nsebus.reader.selection import Selection
from nsebus.reader.stream import TopicStream
from nsebus.transfer.replay.files import Assembler
from nsebus.transfer.replay.masters import masters_in

Notice = Callable[[str], None]

BEFORE_THE_RANGE = -1
"""The offset of a master that is given only because the range needs it."""


def first_raw(stream: TopicStream, selection: Selection) -> Raw | None:
    return next(_raws(selected(make_plan(stream, selection))), None)


def feed_of(plan: ReadPlan) -> Feed:
    raw = first_raw(plan.stream, plan.selection) or first_raw(plan.stream, Selection(partial=True))
    if raw is None:
        raise SetupError(
            f"{plan.stream.name} holds no records, or only withdrawn ones; receive or ingest some first"
        )
    return raw.receipt.feed


def history(plan: ReadPlan, advance: Advance, *, with_masters: bool = True) -> Iterator[Raw]:
    """In the raw topic's order. A master comes just before the first record that needs it."""
    begun: set[date] = set()
    given: set[date] = set()
    for raw in _raws(selected(plan, advance)):
        day = raw.receipt.trade_date
        spec = SPECS[raw.receipt.feed]
        if _is_master(raw):
            given.add(day)
        elif with_masters and spec.market and day not in begun | given:
            begun.add(day)
            if spec.is_files and spec.files.has_master:
                masters = _master_in_use(plan.stream, raw, given)
            else:
                limit = plan.stream.bus.settings.decoder.max_file_bytes
                masters = masters_in(spec, _earlier_that_day(plan.stream, raw), limit)
            yield from (master._replace(offset=BEFORE_THE_RANGE) for master in masters)
        yield raw


def last_master(raws: Iterable[Raw]) -> list[Raw]:
    """The chunks of the last whole Snapshot master among these."""
    assembler = Assembler()
    files = [assembler.add(raw) for raw in raws if _is_master(raw)]
    return next((file.chunks for file in reversed(files) if file and file.content), [])


def _master_in_use(stream: TopicStream, first: Raw, given: set[date]) -> Iterator[Raw]:
    """That day's, or else the newest of the days before it that a decoder would still use."""
    day = first.receipt.trade_date
    master = last_master(_earlier_that_day(stream, first))
    if not master:
        oldest = day - timedelta(stream.bus.settings.kafka.retention.raw_days)
        days = DayCatalogue.of(stream.bus, stream.prefix).topic(stream)
        plans = days.plans(lambda each: oldest <= to_date(each.trade_date) < day)
        dates = takewhile(lambda each: each not in given, (to_date(plan.day[1]) for plan in reversed(plans)))
        master = next(filter(None, (last_master(_of_day(stream, each)) for each in dates)), [])
    given.update(raw.receipt.trade_date for raw in master)
    return iter(master)


def _earlier_that_day(stream: TopicStream, first: Raw) -> Iterator[Raw]:
    return takewhile(lambda raw: raw[:2] != first[:2], _of_day(stream, first.receipt.trade_date))


def _of_day(stream: TopicStream, day: date) -> Iterator[Raw]:
    return _raws(selected(make_plan(stream, Selection(trade_date=day, partial=True))))


def _is_master(raw: Raw) -> bool:
    name = raw.receipt.chunk and parse_name(raw.receipt.chunk.name)
    return bool(name and name.kind == MASTER)


def _raws(messages: Iterable[Message]) -> Iterator[Raw]:
    """Without the markers of `retract` and `repair`, which are no data and concern only their own prefix."""
    return (raw for raw in readable(raw_of, messages) if not raw.receipt.action)
