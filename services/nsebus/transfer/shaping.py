"""Gives the commands the options of `history`: following, adjusting, intervals and as-of."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from nsebus.base.clock import now, start_of, trade_date_at
from nsebus.base.errors import SetupError
from nsebus.reader.days import DayCatalogue
from nsebus.reader.selection import END, Position, Selection, parse_position
from nsebus.reader.stream import TopicStream


class Shaping(NamedTuple):
    """As `history` takes them."""

    adjust: bool = False
    follow: bool = True
    interval: str | None = None
    as_of: str | None = None

    @property
    def needs_table(self) -> bool:
        return bool(self.adjust or self.interval or self.as_of)


class Shaped(NamedTuple):
    """What to show: a table, or else whatever a selection gives, a record at a time."""

    selection: Selection
    table: Any = None
    notices: Sequence[str] = ()


def shape(streams: Sequence[TopicStream], selection: Selection, shaping: Shaping) -> Shaped:
    """Records stream as long as following only adds names. Anything more is worked out on a table."""
    stream = streams[0]
    is_ours = all(each.schema and not each.is_own for each in streams)
    if not (shaping.needs_table or (selection.names and is_ours)):
        return Shaped(selection)
    # pyarrow is slow to import.
    from nsebus.client.answers import Reading, answer, is_plain, selection_of
    from nsebus.client.as_of import AsOf
    from nsebus.client.futures import continuous
    from nsebus.reader.history import Query

    settings = stream.bus.settings
    catalogue = DayCatalogue.of(stream.bus, stream.prefix)
    why_not = _why_no_table(streams, selection)
    query = Query(selection) if why_not else Query(selection, *_range(selection))
    if not (shaping.needs_table or any(map(continuous, selection.instruments or ()))):
        reading = Reading(catalogue, settings, selection.partial, follow=shaping.follow)
        wanted = [each for one in streams for each in reading.wanted(one.topic, query)]
        if is_plain(wanted):
            return Shaped(selection_of(wanted, selection))
        if why_not:
            literally = f"a name that has passed to another instrument is taken literally with {why_not}"
            return Shaped(selection, notices=[literally])
    if why_not:
        raise SetupError(f"--adjust, --interval, --as-of and continuous futures do not go with {why_not}")
    as_of = AsOf.parse(shaping.as_of) if shaping.as_of else None
    found = answer(
        catalogue,
        stream.topic.name,
        query,
        settings,
        adjust=shaping.adjust,
        exact=True,
        follow=shaping.follow,
        interval=shaping.interval,
        as_of=as_of,
    )
    return Shaped(selection, found.table, [*map(str, found.incomplete), *found.unadjusted])


def _why_no_table(streams: Sequence[TopicStream], selection: Selection) -> str | None:
    bounds = [_position(each, selection) for each in (selection.start, selection.end or END)]
    reasons = {
        "a read that goes on live; add --to end": selection.end is None or selection.waits,
        "several topics; name one": len(streams) > 1,
        "offsets; give dates or times": any(not isinstance(each, str | datetime) for each in bounds),
        "--versions or --speed; leave that out": selection.versions or selection.speed,
        "--latest on this topic; leave that out": selection.latest and not streams[0].topic.compacted,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _range(selection: Selection) -> tuple[datetime | None, datetime | None]:
    start, end = (_position(each, selection) for each in (selection.start, selection.end or END))
    day = selection.trade_date
    return (
        start if isinstance(start, datetime) else start_of(day) if day else None,
        end if isinstance(end, datetime) else start_of(day + timedelta(1)) if day else None,
    )


def _position(position: Position, selection: Selection) -> Position:
    return parse_position(position, selection.trade_date or trade_date_at(now()))
