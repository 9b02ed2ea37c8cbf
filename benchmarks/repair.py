"""Mending a whole day's bars after a fill, while another source's bars are live."""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from confluent_kafka import TopicPartition

from benchmarks.report import Limit, Row
from benchmarks.rig import PER_BATCH, Rig, raws_of
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import HEADER, Raw
from nsebus.bus.reading import kept_ranges, partitions_of
from nsebus.core.provision import ensure_raw_topic
from nsebus.decoder.offline import OfflineDecoder
from nsebus.localstack.supervisor import running_services
from nsebus.reader.messages import rows as read_rows
from nsebus.reader.plan import make_plan
from nsebus.reader.selection import Selection
from nsebus.reader.stream import find_stream
from nsebus.transfer.ingest import ingest
from nsebus.transfer.waiting import wait_until_flushed

_ONE_IN = 500
"""Of the day's batches, which are missed at first."""
_LIVE = "live"
_LIVE_RATE = 400
_LONGEST_SECONDS = 90
_DRAIN_SECONDS = 30

Trades = list[list[tuple[str, int]]]
"""For each batch, every instrument whose volume it raises, with the new volume."""


def rows(rig: Rig) -> Iterator[Row]:
    day = raws_of(rig.day)
    live = raws_of(rig.quote_batches[: _LONGEST_SECONDS * _LIVE_RATE // PER_BATCH])
    with rig.bus() as bus:
        seconds, delay = measure(bus, day, live)
    yield Limit(f"Mending the bars of a day of {rig.quotes:,} quotes after a fill", [seconds], 30, " s")
    yield Limit("The longest delay of another source's live bars meanwhile", [delay], 2, " s")


def measure(bus: Bus, day: Sequence[Raw], live: Sequence[Raw]) -> tuple[float, float]:
    missed = slice(_ONE_IN // 2, -1, _ONE_IN)
    with_gaps, trades, stopping = list(day), _trades(bus, live), threading.Event()
    del with_gaps[missed]
    ensure_raw_topic(bus, _LIVE, "fo")
    with running_services(bus.settings, ["decode"], ["process"]) as services, ThreadPoolExecutor() as pool:
        wait_until_flushed(bus, _LIVE, ingest(bus, _LIVE, "fo", live[:1]).stop, services.check)
        wait_until_flushed(bus, "fo", ingest(bus, "fo", "fo", with_gaps).stop, services.check)
        if not _partial_bars(bus):
            raise RuntimeError("the gaps left no bar partial")
        delay = pool.submit(_longest_delay, bus, live[1:], trades[1:], stopping)
        started = time.monotonic()
        try:
            wait_until_flushed(bus, "fo", ingest(bus, "fo", "fo", day[missed]).stop, services.check)
        finally:
            stopping.set()
        figures = time.monotonic() - started, delay.result()
    if left := _partial_bars(bus):
        raise RuntimeError(f"{left} bars are still partial")
    return figures


def _trades(bus: Bus, raws: Sequence[Raw]) -> Trades:
    trades: Trades = [[] for _ in raws]
    volumes: defaultdict[str, int] = defaultdict(int)
    for _, quote in OfflineDecoder(bus.settings, "fo").records(raws):
        if quote["total_quantity"] > volumes[quote["instrument"]]:
            volumes[quote["instrument"]] = quote["total_quantity"]
            trades[quote["raw_offset"]].append((quote["instrument"], quote["total_quantity"]))
    return trades


def _longest_delay(bus: Bus, raws: Sequence[Raw], trades: Trades, stopping: threading.Event) -> float:
    """From when a trade's batch was due, until a subscriber has a day bar that includes it."""
    waiting: dict[str, deque[tuple[int, float]]] = {}
    producer, started, sent, delays = bus.producer({"linger.ms": 0}), time.monotonic(), 0, []
    ends = kept_ranges(bus, partitions_of(bus, bus.topic("bars.1d")))
    with closing(bus.consumer()) as consumer:
        consumer.assign([TopicPartition(*at, kept.stop) for at, kept in ends.items()])
        while waiting or not (stopping.is_set() or sent == len(raws)):
            due = started + sent * PER_BATCH / _LIVE_RATE
            if time.monotonic() > due + _DRAIN_SECONDS and (stopping.is_set() or sent == len(raws)):
                raise TimeoutError("some live trades reached no bar")
            if time.monotonic() >= due and sent < len(raws) and not stopping.is_set():
                raw = raws[sent]
                producer.produce(bus.raw_topic(_LIVE), raw.data, headers={HEADER: raw.receipt.pack()})
                for instrument, volume in trades[sent]:
                    waiting.setdefault(instrument, deque()).append((volume, due))
                sent += 1
            for message in consumer.consume(1000, 0.01):
                if (message.key() or b"").startswith(f"{_LIVE}|".encode()):
                    bar = bus.schemas.read(message.value() or b"")
                    own = waiting.pop(bar["instrument"], deque())
                    while own and own[0][0] <= bar["volume"]:
                        delays.append(time.monotonic() - own.popleft()[1])
                    waiting |= {bar["instrument"]: own} if own else {}
    return max(delays)


def _partial_bars(bus: Bus) -> int:
    plan = make_plan(find_stream(bus, "bars.60m"), Selection(source="fo", latest=True))
    return sum(partial for (partial,) in read_rows(plan, ["partial"]))
