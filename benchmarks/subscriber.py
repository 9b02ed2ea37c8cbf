"""An ordered subscription against an unordered one, and an option chain from a cold start.

The topics are filled directly, so that no decoder or processor shares the cores. Each subscriber is a new
process. A rate is of the whole read, from `subscribe` to the last record, with every field built.
"""

import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from datetime import timedelta
from typing import Any, NamedTuple

from benchmarks.report import Limit, Ratio, Row, interleaved
from benchmarks.rig import CONTRACTS, DAY, PER_BATCH, TS_RECV, Rig
from nsebus.avro.rows import RowWriter
from nsebus.base.clock import SECOND, to_days
from nsebus.base.naming import partition_of
from nsebus.base.settings.loading import to_environment
from nsebus.bus.cluster import Bus
from nsebus.client import topics

_STRIKES, _EXPIRIES = 125, 4
_ACTIVE = 5000
_READ = """
import sys, time
from nsebus.client import subscribe, topics
began, count, last, order = time.perf_counter(), 0, 0, sys.argv[1] or None
with subscribe(topics.FO_QUOTE, end="end", order=order) as quotes:
    for quote in quotes:
        count += quote.sequence > last or not order
        last = quote.sequence
print(count, time.perf_counter() - began, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
_CHAIN = """
from nsebus.client import option_chain
print(sum(bool(each.call.last_price and each.put.open_interest) for each in option_chain("STOCK7").strikes))
"""


class Read(NamedTuple):
    rate: float
    megabytes: float


def ordered_rows(rig: Rig) -> Iterator[Row]:
    with rig.bus() as bus:
        fill(bus, topics.FO_QUOTE, _quotes(range(rig.quotes)))
        ordered, unordered = interleaved(
            rig.runs, lambda: _read(bus, "received", rig.quotes).rate, lambda: _read(bus, "", rig.quotes).rate
        )
    yield Ratio("An ordered subscription", ordered, "an unordered one", unordered, 0.6)


def ordered_memory_rows(rig: Rig) -> Iterator[Row]:
    peaks, filled = [], 0
    with rig.bus() as bus:
        for count in (rig.quotes, 10 * rig.quotes):
            fill(bus, topics.FO_QUOTE, _quotes(range(filled, count)))
            peaks.append([_read(bus, "received", filled := count).megabytes])
    work = f"Peak memory of an ordered subscription to {filled:,} quotes"
    yield Ratio(work, peaks[1], "a tenth as many", peaks[0], 1.1, " MB", at_most=True)


def chain_rows(rig: Rig) -> Iterator[Row]:
    """The time includes starting Python and importing the client."""

    def chain() -> float:
        began = time.perf_counter()
        if (strikes := int(_run(bus, _CHAIN))) != _STRIKES:
            raise RuntimeError(f"the chain has {strikes} whole strikes, not {_STRIKES}")
        return time.perf_counter() - began

    with rig.bus() as bus:
        for topic in (topics.INSTRUMENTS, topics.LATEST, topics.LATEST_OPEN_INTEREST):
            fill(bus, topic, map(_contract, range(CONTRACTS)))
        yield Limit(
            f"An option chain from {CONTRACTS:,} instruments", interleaved(rig.runs, chain)[0], 2, " s"
        )


def _read(bus: Bus, order: str, expected: int) -> Read:
    count, seconds, kilobytes = _run(bus, _READ, order).split()
    if int(count) != expected:
        raise RuntimeError(f"{count} of {expected} quotes came in order")
    return Read(expected / float(seconds), int(kilobytes) / 1024)


def _run(bus: Bus, program: str, *arguments: str) -> str:
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.check_output(command, env=to_environment(bus.settings), text=True)


def _contract(number: int) -> dict[str, Any]:
    rest, is_put = divmod(number, 2)
    rest, strike = divmod(rest, _STRIKES)
    stock, week = divmod(rest, _EXPIRIES)
    expiry, kind, rupees = DAY + timedelta(weeks=week), "PE" if is_put else "CE", 1000 + 10 * strike
    return {
        "instrument": f"STOCK{stock}{expiry:%d%b%y}{rupees}{kind}".upper(),
        "symbol": f"STOCK{stock}",
        "instrument_type": "OPTSTK",
        "expiry_date": to_days(expiry),
        "strike_price": rupees * 10_000,
        "option_type": kind,
    }


def _quotes(numbers: range) -> Iterator[dict[str, Any]]:
    contracts = [_contract(number) for number in range(_ACTIVE)]
    for number in numbers:
        batch = number // PER_BATCH
        quote, received = contracts[number * 7919 % _ACTIVE], TS_RECV + 1000 * batch
        quote.update(
            sequence=number + 1, raw_offset=batch, ts_recv=received, ts_event=received // SECOND * SECOND
        )
        quote.update(last_price=500 * (number % 997), total_quantity=number)
        yield quote


def fill(bus: Bus, topic: str, records: Iterable[Mapping[str, Any]]) -> None:
    """A field that a record lacks gets a plain value of its type."""
    schema_id = bus.schemas.id_of(topic)
    schema = bus.schemas.by_id(schema_id)
    row = {field["name"]: _plain_value(field["type"]) for field in schema["fields"]}
    row |= {"source": "fo", "trade_date": to_days(DAY), "ts_recv": TS_RECV, "ts_event": TS_RECV}
    write, producer = RowWriter(schema, schema_id).write, bus.producer({"compression.type": "lz4"})
    name, partitions = bus.topic(topic), dict[str, int]()
    for count, record in enumerate(records):
        row.update(record)
        if (instrument := record["instrument"]) not in partitions:
            partitions[instrument] = partition_of(instrument, bus.settings.partitions)
        key = instrument if topic == topics.FO_QUOTE else f"fo|{instrument}"
        producer.produce(name, write(row), key.encode(), partitions[instrument])
        if not count % 50_000:
            producer.flush()
    producer.flush()


def _plain_value(avro_type: Any) -> Any:
    kind = avro_type[-1] if isinstance(avro_type, list) else avro_type
    return {"string": "N", "boolean": False}.get(str(kind), 12_500)
