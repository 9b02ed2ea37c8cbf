"""Reads a day's gaps, dead letters, bars and end-of-day records, and puts the rules to them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import reduce
from itertools import islice
from operator import itemgetter

from nsebus.bars.reasons import EARLIER_DATE, LATER_DATE
from nsebus.base.calendar import SourceCalendar
from nsebus.base.clock import to_days
from nsebus.base.errors import SetupError
from nsebus.base.settings import Feed
from nsebus.base.text import printable, suggest
from nsebus.bus.catalogue import RAW
from nsebus.bus.checkpoints import read_checkpoints, read_decoded
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import SourceDay
from nsebus.bus.notices import REPAIRS
from nsebus.client.records.common import Gap
from nsebus.client.records.fo import MessageCount
from nsebus.core.dead_letters import outstanding
from nsebus.core.set_aside import read_set_aside
from nsebus.decoder.state import SourceState
from nsebus.decoder.stored import read_day
from nsebus.derived.bar_tables import DAY_INTERVAL
from nsebus.diagnostics.reconcile.report import DayReport
from nsebus.diagnostics.reconcile.rules import Totals, differences, is_made_good, miscounts, open_gaps
from nsebus.feeds.catalogue import SPECS
from nsebus.processors.rebuilding.audit import wrong_bars
from nsebus.reader.day_plan import DayPlan
from nsebus.reader.days import DayCatalogue, TopicDays
from nsebus.reader.decoding import Row
from nsebus.reader.messages import rows
from nsebus.reader.plan import make_plan
from nsebus.reader.selection import Selection
from nsebus.reader.stream import find_stream
from nsebus.transfer.replay.history import first_raw

Loaded = Mapping[str, tuple[TopicDays, DayPlan]]
"""The topics that have, or had, any record of a day."""

_OFFICIAL = ("total_quantity", "total_turnover", "open_price", "high_price", "low_price")
_NORMAL_MARKET = ("N", None)
_CHANGE_CODES = {"ADDED": "FA", "MODIFIED": "FM", "DELETED": "FD"}


def reconcile(bus: Bus, day: date, source: str | None = None) -> list[DayReport]:
    """Of the named source; else of each that has a receiver, or data that day."""
    with_topics = bus.sources()
    configured = bus.settings.sources
    known = sorted({*with_topics, *configured})
    if source is not None and source not in known:
        remedy = suggest(source, known) if known else "check the prefix in the settings"
        raise SetupError(f"no source is named {source!r}; {remedy}")
    reports = []
    catalogue = DayCatalogue.of(bus)
    topics = catalogue.dated_topics()
    for name in [source] if source else known:
        plans = {days.topic.name: (days, days.plan(SourceDay(name, to_days(day)))) for days in topics}
        loaded = {topic: (days, plan) for topic, (days, plan) in plans.items() if not plan.is_empty}
        feed = catalogue.record(SourceDay(name, to_days(day))).feed or _feed_of(bus, name, day, loaded)
        if loaded and feed:
            reports.append(_Reconciliation(bus, name, feed, day, loaded).report())
        elif source or (name in configured and configured[name].has_receiver):
            reports.append(DayReport(name, day, absent=["no data was received"]))
    return reports or [DayReport("every source", day, absent=["no data was received"])]


def _feed_of(bus: Bus, source: str, day: date, loaded: Loaded) -> Feed | None:
    state = SourceState.of(read_checkpoints(bus, [source], [0])[source].get(0)) if loaded else SourceState()
    raw = (
        RAW + source in loaded
        and not state.feed
        and first_raw(find_stream(bus, RAW + source), Selection(trade_date=day, partial=True))
    )
    return raw.receipt.feed if raw else state.feed


@dataclass
class _Reconciliation:
    """The reading of one source's day."""

    bus: Bus
    source: str
    feed: Feed
    day: date
    loaded: Loaded

    def report(self) -> DayReport:
        report = DayReport(self.source, self.day)
        incomplete = [each for days, plan in self.loaded.values() for each in days.incomplete([plan])]
        if incomplete:
            first = incomplete[0]
            report.problems.append(
                f"{', '.join(each.topic for each in incomplete)}: {first.reason}; {first.remedy}"
            )
            if any(each.topic != RAW + self.source for each in incomplete):
                return report
        spec = SPECS[self.feed]
        gaps = list(map(Gap._make, self._rows("gap", Gap._fields)))
        report.open_gaps = open_gaps(gaps)
        self._count_dead_letters(report, max((g.raw_offset for g in gaps if g.state == "FILLED"), default=-1))
        waiting = read_decoded(self.bus, self.source).waiting
        if waiting:
            report.problems.append(f"the source is not being decoded: {waiting}")
        if spec.market is None:
            if not self._has(spec.batches.end_of_feed.topic):
                report.absent.append("no end of feed was decoded")
            return report
        topic = spec.topic("message-count")
        if topic:
            counts = list(map(MessageCount._make, self._rows(topic, MessageCount._fields)))
            report.miscounts = list(miscounts(counts, self._late_messages(), self._repairs()))
            report.notes.append(f"{len(counts)} announced counts compared")
        self._compare_bars(report)
        self._audit_bars(report)
        return report

    def _count_dead_letters(self, report: DayReport, last_fill: int) -> None:
        spec = SPECS[self.feed]
        state = read_day(self.bus, self.source, self.day)
        made_good = 0
        is_end_last = not spec.is_files and not spec.batches.sends_after_end
        has_ended = is_end_last and self._has(spec.batches.end_of_feed.topic)
        for _, letter in outstanding(self.bus, self.source, self.day):
            is_whole = not report.open_gaps and (has_ended or last_fill > letter["raw_offset"])
            if is_made_good(letter, spec, state, is_whole):
                made_good += 1
            else:
                report.dead_letters[letter["reason"]] += 1
        if made_good:
            report.notes.append(f"{made_good:,} dead letters were damaged copies of what also came whole")

    def _audit_bars(self, report: DayReport) -> None:
        set_aside = read_set_aside(self.bus)[self.source, self.day]
        report.set_aside.update(set_aside.counts)
        report.notes += (f"set aside: {note}" for note in set_aside.notes())
        report.problems += set_aside.problems(self.source, self.day)
        repair = f"nsebus repair {self.source} --date {self.day}"
        if not all(plan.is_in_kafka for topic, (_, plan) in self.loaded.items() if not topic.startswith(RAW)):
            report.notes.append("its bars were not made again to compare, since it is in the archive")
        elif set_aside.is_rebuilding:
            report.problems.append("its bars are being rebuilt; ask again in a minute")
        elif (wrong := wrong_bars(self.bus, self.source, self.day)) is None:
            report.problems.append(
                f"its bars cannot be checked, since decoded records have expired; run {repair}"
            )
        elif wrong:
            first = printable(" ".join(min(wrong)))
            report.problems.append(
                f"{len(wrong):,} bars differ from its quotes, such as {first}; run {repair}"
            )
        off_date = report.set_aside[EARLIER_DATE] + report.set_aside[LATER_DATE]
        if off_date and off_date * 2 > sum(
            1 for _ in islice(self._rows(f"{self.feed}.quote", ()), off_date * 2)
        ):
            report.problems.append(
                "most of its quotes are stamped on another date; "
                f"run nsebus retract {self.source} --date {self.day} --yes, and ingest them under their own"
            )

    def _repairs(self) -> set[int]:
        plan = make_plan(
            find_stream(self.bus, REPAIRS.name), Selection(trade_date=self.day, source=self.source)
        )
        return {offset for (offset,) in rows(plan, ["raw_offset"])}

    def _compare_bars(self, report: DayReport) -> None:
        settings = self.bus.settings
        closes = list(self._rows(f"{self.feed}.eod", ("instrument", "market_type", *_OFFICIAL)))
        official = {name: Totals(*figures) for name, market, *figures in closes if market in _NORMAL_MARKET}
        if not closes:
            report.absent.append("no end-of-day records were decoded")
        elif SourceCalendar(settings, self.source, settings.source(self.source, self.feed)).is_mock(self.day):
            report.notes.append("a mock day has no bars to compare")
        else:
            interval, bars = self._summed_bars()
            topic = SPECS[self.feed].topic("auction")
            if topic:  # what trades only in call auctions has no bars
                auctioned = {name for (name,) in self._rows(topic, ["instrument"])}
                official = {
                    name: each for name, each in official.items() if name in bars or name not in auctioned
                }
            report.differences = list(differences(bars, official))
            differing = len({each.instrument for each in report.differences})
            report.notes.append(
                f"{len(official):,} end-of-day records compared with {interval} bars; "
                f"{differing:,} instruments differ"
            )

    def _summed_bars(self) -> tuple[str, dict[str, Totals]]:
        """From the shortest interval that the source has."""
        intervals = self.bus.settings.bars.intervals
        minutes = sorted(
            (each for each in intervals if each != DAY_INTERVAL), key=lambda each: int(each[:-1])
        )
        for interval in minutes or intervals:
            totals = dict(self._totals(interval))
            if totals:
                return interval, totals
        return "no", {}

    def _totals(self, interval: str) -> Iterator[tuple[str, Totals]]:
        bars: dict[str, list[tuple[datetime, Totals]]] = defaultdict(list)
        for name, start, *figures in self._rows(f"bars.{interval}", ("instrument", "start", *Totals._fields)):
            bars[name].append((start, Totals(*figures)))
        for name, own in bars.items():
            yield name, reduce(Totals.then, (totals for _, totals in sorted(own, key=itemgetter(0))))

    def _late_messages(self) -> dict[str, list[int]]:
        late = defaultdict(list)
        for topic, code in (("fo.contract", "FT"), ("fo.eod", "FS"), ("fo.contract-change", "")):
            for is_late, offset, change in self._rows(topic, ("late", "raw_offset", "change")):
                if is_late:
                    late[code or _CHANGE_CODES[change]].append(offset)
        return late

    def _has(self, topic: str) -> bool:
        return next(self._rows(topic, ()), None) is not None

    def _rows(self, topic: str, names: Sequence[str]) -> Iterator[Row]:
        days, _ = self.loaded.get(topic, (None, None))
        if not (days and days.stream):
            return iter(())
        selection = Selection(trade_date=self.day, source=self.source)
        return rows(make_plan(days.stream, selection, catalogue=days.catalogue), names)
