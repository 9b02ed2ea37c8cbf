"""What `nsebus simulate` is asked to play, and the playing of it."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent import futures
from datetime import date
from pathlib import Path
from typing import NamedTuple

from nsebus.base.errors import SetupError
from nsebus.base.files import replacing
from nsebus.base.settings import Feed, Source
from nsebus.base.settings.source import Transport
from nsebus.base.text import suggest
from nsebus.feeds.catalogue import SPECS
from nsebus.runtime.service import Lifecycle
from nsebus.simulator.days.catalogue import Size, make_day
from nsebus.simulator.days.day import SimulatedDay, weekday_from
from nsebus.simulator.exchange import Exchange
from nsebus.simulator.faults import Fault
from nsebus.simulator.wiring import settings_block

_USUAL_FAULT_COUNT = 3


class Programme(NamedTuple):
    feeds: Sequence[Feed]
    dates: Sequence[date]
    seed: int
    size: Size

    def days(self) -> Iterator[list[SimulatedDay]]:
        """A date at a time, so that memory holds no more."""
        for day in self.dates:
            yield [make_day(feed, day, self.seed, self.size) for feed in self.feeds]


def run_of_dates(count: int, first: date | None, today: date) -> list[date]:
    """Weekdays from `first`, or else up to today, since a receiver looks for no later day's files."""
    dates = [first or today]
    if not 2000 <= dates[0].year < 2100:
        raise SetupError("the simulator plays only the years 2000 to 2099; change --date")
    while len(dates) < count:
        dates.append(weekday_from(dates[-1], 1 if first else -1))
    return sorted(dates)


def parse_faults(requests: Iterable[str]) -> dict[Fault, int]:
    """From `drop`, `drop=5` or `all`, alone or joined by commas."""
    counts = {}
    for request in (part for text in requests for part in text.split(",")):
        name, has_count, count = request.strip().partition("=")
        if name not in (names := ["all", *Fault]):
            raise SetupError(f"there is no fault {name!r}; {suggest(name, names)}")
        if has_count and not count.isdecimal():
            raise SetupError(f"{count!r} is no count of faults; write how many a day, as in {name}=5")
        for fault in Fault if name == "all" else [Fault(name)]:
            counts[fault] = int(count or _USUAL_FAULT_COUNT)
    return counts


def choose_transports(feeds: Iterable[Feed], requests: Iterable[str]) -> dict[Feed, Transport]:
    """Each request goes to the feeds that can come that way; the others keep their usual one."""
    chosen = {feed: Source(feed=feed).arrives_by for feed in feeds}
    for request in requests:
        able = {}
        for feed in chosen:
            try:
                able[feed] = Source.model_validate({"feed": feed, "transport": request}).arrives_by
            except ValueError:
                continue
        if not able:
            raise SetupError(
                f"no chosen feed can come by {request!r}; "
                "use tcp or multicast for a stream, and sftp or folder for files"
            )
        chosen |= able
    return chosen


def write_settings(exchange: Exchange, path: Path, backfill_from: date | None) -> str:
    earlier = {"backfill_from": backfill_from.isoformat()} if backfill_from else {}
    block = settings_block(
        {
            name: source | earlier if SPECS[name].is_files else source
            for name, source in exchange.sources.items()
        }
    )
    with replacing(path) as draft:
        draft.write_text(block, encoding="utf-8")
    return block


def play(
    exchange: Exchange, programme: Programme, speed: float, *, wait: bool, lifecycle: Lifecycle
) -> Iterator[SimulatedDay]:
    """Gives each day once it has been sent."""
    for days in programme.days():
        playing = exchange.start(days, speed, wait=wait)
        while not futures.wait([playing], 0.2).done:
            lifecycle.progress()
            if lifecycle.stopping.is_set():
                return
        playing.result()
        yield from days
