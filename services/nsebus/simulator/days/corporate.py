"""A day of either Corporate feed: announcements, end of feed, then results and shareholding."""

from collections.abc import Mapping
from datetime import date, time
from random import Random
from typing import Any

from nsebus.base.clock import MINUTE, SECOND, ist_micros, to_datetime
from nsebus.base.settings import Feed
from nsebus.codec.encoding import encode
from nsebus.feeds import corporate, corporate_v1, corporate_v2
from nsebus.feeds.catalogue import SPECS
from nsebus.simulator.days.batching import Batcher
from nsebus.simulator.days.day import FULL_DAY_MINUTES, File, SimulatedDay, Size, session_of
from nsebus.simulator.days.filings_v1 import filing_v1
from nsebus.simulator.days.filings_v2 import filing_v2
from nsebus.simulator.days.holdings import ownership
from nsebus.simulator.days.prices import placeholder_company, placeholder_symbol
from nsebus.simulator.days.results import quarter_before, result

V2_CODES = {name: code for code, name in enumerate((*corporate_v2.MESSAGES, corporate_v2.HEARTBEAT), 2001)}
"""Made up, since NSE has not published the real ones."""

_SUBJECTS = ("Board meeting", "Dividend", "Credit rating", "Investor presentation", "Change of director")
_ANNOUNCEMENTS_EACH = 4
_PER_BATCH = 5
_V1_MESSAGES = {
    layout.topic.rpartition(".")[2]: (code, layout) for code, layout in corporate_v1.MESSAGES.items()
}
_V2_MESSAGES = {name: (V2_CODES[name], layout) for name, layout in corporate_v2.MESSAGES.items()}


def make_day(feed: Feed, day: date, seed: int, size: Size) -> SimulatedDay:
    # A rollup's key has no source, so each version has companies of its own.
    first = size.companies + 1 if SPECS[feed].names_its_codes else 1
    return corporate_day(feed, day, seed, companies=size.companies, first=first, minutes=size.minutes)


def corporate_day(
    feed: Feed,
    day: date,
    seed: int = 0,
    *,
    companies: int = 6,
    first: int = 1,
    minutes: int = FULL_DAY_MINUTES,
) -> SimulatedDay:
    """Each company files one result and two quarters' shareholding. The first then revises its result."""
    writer = _Writer(SimulatedDay(feed, day), seed, range(first, first + companies))
    session = session_of(day, minutes)
    writer.announce(session.open, session.close)
    evening = max(ist_micros(day, time(17)), session.close)
    writer.send(evening, "end-of-feed", {})
    writer.report(evening + SECOND)
    writer.file(evening + 30 * MINUTE)
    return writer.finish()


class _Writer:
    def __init__(self, day: SimulatedDay, seed: int, companies: range) -> None:
        self._day = day
        self._seed = seed
        self._companies = companies
        self._is_v2 = SPECS[day.feed].names_its_codes
        self._random = Random(f"corporate {day.date} {seed}")
        self._batcher = Batcher(day, _PER_BATCH)

    def send(self, at: int, message: str, record: Mapping[str, Any]) -> None:
        code, layout = (_V2_MESSAGES if self._is_v2 else _V1_MESSAGES)[message]
        stream = corporate.BATCHES.stream_of(layout)
        self._batcher.add(at, stream, layout.topic, code, encode(layout, record))

    def announce(self, start: int, end: int) -> None:
        count = _ANNOUNCEMENTS_EACH * len(self._companies)
        for serial, at in enumerate(sorted(self._random.randrange(start, end) for _ in range(count)), 1):
            number, subject = self._random.choice(self._companies), self._random.choice(_SUBJECTS)
            record = {
                "symbol": placeholder_symbol(number),
                "subject": subject,
                "details": f"{placeholder_company(number)} gives simulated notice {serial}: {subject}.",
                "announced_on": self._day.date,
            }
            if self._is_v2 and serial % 2:
                name = record["attachment"] = f"{record['symbol']}_{self._day.date:%d%m%Y}_{serial}.txt"
                late = MINUTE if serial % 4 == 3 else 0
                self._day.files.append(File(at + late, name, f"{record['details']}\n".encode()))
            self.send(at, "announcement", record)
        self._day.files.sort()

    def report(self, start: int) -> None:
        latest: dict[int, dict[str, Any]] = {}
        for result_id, number in enumerate((*self._companies, self._companies[0]), 1):
            at = start + result_id * SECOND
            stamp = {"result_id": result_id, "ts_event": to_datetime(at)}
            record = result(number, result_id, self._day.date, self._random)
            if revised := latest.get(number):
                link = revised["result_id"]
                record |= {"revision_flag": "V", "revision_link": link, "created_at": stamp["ts_event"]}
            latest[number] = record
            self.send(at, "result", record | stamp)
            for segment in record["segments"]:
                self.send(at, "segment", segment | stamp)
        self._day.results = list(latest.values())

    def file(self, start: int) -> None:
        newest = quarter_before(self._day.date)[1]
        for number in self._companies:
            for as_on in (quarter_before(newest)[1], newest):
                owners = ownership(number, as_on, self._seed, with_trust=self._is_v2)
                for message, row in (filing_v2 if self._is_v2 else filing_v1)(owners):
                    self.send(start + number * SECOND, message, owners.heading | row)
                self._day.filings.append(owners.figures)

    def finish(self) -> SimulatedDay:
        self._batcher.flush()
        return self._day
