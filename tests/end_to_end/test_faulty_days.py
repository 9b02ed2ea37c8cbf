"""Simulated days with every fault, through real receivers, real Kafka and the real decoder."""

import datetime
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from nsebus.base.clock import ist_micros, now
from nsebus.bus.catalogue import DECODED
from nsebus.bus.reading import kept_ranges, read_ranges
from nsebus.codec.session import ReplyCode
from nsebus.feeds.catalogue import LAYOUTS, SPECS
from nsebus.feeds.files import parse_name
from nsebus.receiver.service import receive
from nsebus.runtime.service import Lifecycle
from nsebus.simulator.days.catalogue import Size, make_day
from nsebus.simulator.days.day import SimulatedDay
from nsebus.simulator.exchange import Exchange
from nsebus.simulator.faults import Fault, Faults
from tests.support.processes import committed, wait_until
from tests.support.simulated import FRIDAY

SIZE = Size(contracts=100, quotes=1500, securities=5, companies=2, minutes=20)
FAULTS = Faults(dict.fromkeys(Fault, 2), seed=1, seconds=0.3)
IMPATIENT = {"poll_seconds": 0.1, "retry_seconds": 0.2, "settle_seconds": 2, "unfinished_seconds": 4}
USUAL = {
    "fo": "tcp",
    "corporate-v1": "tcp",
    "corporate-v2": "multicast",
    "snapshot": "sftp",
    "stockwise": "sftp",
}
OTHER = {"fo": "multicast", "snapshot": "folder", "stockwise": "folder"}


class SimulatedClock:
    """Runs on from noon of the day that it was last set to."""

    def __init__(self):
        self.set(FRIDAY)

    def set(self, day):
        self._shift = ist_micros(day, datetime.time(12)) - now()

    def __call__(self):
        return now() + self._shift


@pytest.fixture
def pipeline(make_bus, nsebus, tmp_path):
    """Gives the exchange and the bus, once every receiver is connected."""

    @contextmanager
    def start(transports, faults, clock):
        lifecycle = Lifecycle()
        with Exchange(tmp_path / "exchange", transports, faults) as exchange, ThreadPoolExecutor(5) as pool:
            bus = make_bus(
                partitions=2, sources={name: s | IMPATIENT for name, s in exchange.sources.items()}
            )
            nsebus.start("decode", bus=bus)
            receivers = [pool.submit(receive, bus, name, lifecycle, clock) for name in transports]
            try:
                wait_until(
                    lambda: {s["source"] for s in committed(bus, "status") if s["connected"]} == {*transports}
                )
                yield exchange, bus
            finally:
                lifecycle.stopping.set()
                for receiver in receivers:
                    receiver.result()

    return start


def everything(bus):
    """By source, then by topic."""
    topics, counts = (*DECODED, "gap", "dead-letter", "attachment"), bus.partition_counts()
    partitions = [(bus.topic(topic), number) for topic in topics for number in range(counts[topic])]
    found = defaultdict(lambda: defaultdict(list))
    for message in read_ranges(bus, kept_ranges(bus, partitions)):
        record = bus.schemas.read(message.value())
        found[record["source"]][message.topic().removeprefix(bus.topic(""))].append(record)
    return found


def still_missing(topics):
    missing = set()
    for gap in topics["gap"]:
        numbers = {(gap["stream"], number) for number in range(gap["first"], gap["last"] + 1)}
        missing = missing | numbers if gap["state"] == "OPEN" else missing - numbers
    return missing


def struck(exchange, feed, *faults):
    """What those faults hit, for each of the feed's outlets."""
    return [
        [step.event for hit, step in exchange.struck if hit is outlet and step.fault in faults]
        for outlet in exchange.outlets[feed]
    ]


def numbers_in(batches):
    return {(batch.stream, number) for batch in batches for number in batch.numbers}


def account_for_stream(day, topics, exchange):
    published = Counter(
        (SPECS[day.feed].batches.stream_of(LAYOUTS[topic]), record["sequence"])
        for topic in day.counts
        for record in topics[topic]
    )
    missing = still_missing(topics)
    assert published.pop((None, None), 0) == day.counts["corporate.end-of-feed"]
    assert published + Counter(missing) == Counter(numbers_in(day.batches))

    routes = 2 if exchange.sources[day.feed]["transport"] == "multicast" else 1
    dropped, harmed, corrupted = (
        struck(exchange, day.feed, *faults)[:routes]
        for faults in ([Fault.DROP], [Fault.DROP, Fault.CORRUPT, Fault.DISCONNECT], [Fault.CORRUPT])
    )
    cut_off = struck(exchange, day.feed, Fault.DISCONNECT)[:routes]
    assert len(topics["dead-letter"]) == sum(map(len, corrupted + cut_off)) > 0
    assert missing <= set.intersection(*map(numbers_in, harmed))
    if day.feed == "corporate-v1":
        assert topics["gap"]
        assert not missing
        assert ReplyCode.RESENDING in exchange.outlets[day.feed][0].replies
    else:
        assert missing >= set.intersection(*map(numbers_in, dropped))
    fetched = {Path(each["path"]).read_bytes() for each in topics["attachment"] if each["state"] == "FETCHED"}
    assert fetched == {file.data for file in day.files}


def account_for_snapshot(day, topics, exchange):
    def place(file):
        return file.stream, parse_name(file.path).number

    (dropped,), (corrupted,) = (struck(exchange, day.feed, fault) for fault in (Fault.DROP, Fault.CORRUPT))
    kinds = {"snapshot.quote": "mkt", "snapshot.index": "ind", "C": "ca1", "G": "ca2"}
    published = Counter(
        (kinds[record.get("market_type", topic)], record["sequence"])
        for topic in ("snapshot.quote", "snapshot.index", "snapshot.auction")
        for record in topics[topic]
    )
    whole = [file for file in day.files if file.stream and file not in dropped + corrupted]
    assert published == {place(file): file.records for file in whole}
    assert all(len(topics[topic]) == day.counts[topic] for topic in ("snapshot.security", "snapshot.eod"))
    assert all(quote["symbol"] for quote in topics["snapshot.quote"])
    assert {*map(place, dropped)} <= still_missing(topics) <= {*map(place, dropped + corrupted)}
    assert sorted(Path(each["file"]).name for each in topics["dead-letter"]) == sorted(
        Path(f.path).name for f in corrupted
    )


def account_for_stockwise(day, topics, exchange):
    """Its files have no numbers, so only the simulator knows of those that it dropped."""
    (dropped,), (corrupted,) = (struck(exchange, day.feed, fault) for fault in (Fault.DROP, Fault.CORRUPT))
    published = sum(len(topics[topic]) for topic in day.counts)
    assert sorted(each["file"] for each in topics["dead-letter"]) == sorted(file.path for file in corrupted)
    assert published + len(corrupted) == sum(file.records for file in day.files if file not in dropped)


def eventually(check):
    """Waits until its assertions hold; if they never do, the last failure is the test's."""

    def holds():
        with suppress(AssertionError):
            check()
            return True

    with suppress(AssertionError):
        wait_until(holds)
    check()


@pytest.mark.parametrize("transports", [USUAL, OTHER], ids=["usual transports", "multicast and folders"])
def test_every_message_is_accounted_for(transports, pipeline):
    days = [make_day(feed, FRIDAY, 0, SIZE) for feed in transports]
    accountants = {"snapshot": account_for_snapshot, "stockwise": account_for_stockwise}

    def account():
        found = everything(bus)
        for day in days:
            accountants.get(day.feed, account_for_stream)(day, found[day.feed], exchange)

    with pipeline(transports, FAULTS, SimulatedClock()) as (exchange, bus):
        exchange.play(days, speed=600)
        eventually(account)

    possible = {fault for outlets in exchange.outlets.values() for fault in outlets[0].FAULTS}
    assert {step.fault for _, step in exchange.struck} == possible - {Fault.REFUSE}


def test_services_left_running_over_a_weekend_take_mondays_numbers_as_new(pipeline):
    clock, played = SimulatedClock(), []

    def account():
        found = everything(bus)
        for day in played:
            topics = found[day.feed]
            dates = Counter((topic, record["trade_date"]) for topic in day.counts for record in topics[topic])
            # A master is dated by the day that it was made.
            sent = {topic: count for topic, count in day.counts.items() if topic != "snapshot.security"}
            assert {topic: dates[topic, day.date] for topic in sent} == sent, (day.feed, day.date)
            assert not topics["gap"] + topics["dead-letter"]

    def tcp_feeds_have_beaten_today():
        beats = [(s["source"], s["last_heartbeat"]) for s in committed(bus, "status")]
        return {source for source, at in beats if at and at.date() == date} >= {"fo", "corporate-v1"}

    with pipeline(USUAL, Faults(), clock) as (exchange, bus):
        for date in (FRIDAY, FRIDAY + datetime.timedelta(days=3)):
            # Overnight, the server forgets what it could resend.
            exchange.play([SimulatedDay("corporate-v1", date)])
            clock.set(date)
            # The jump may look like silence, and not all that is sent while a link is down is sent again.
            wait_until(tcp_feeds_have_beaten_today)
            days = [make_day(feed, date, 0, SIZE._replace(quotes=100, minutes=2)) for feed in USUAL]
            exchange.play(days)
            played += days
            eventually(account)
