"""Decoded records in, derived records out: real shards, with the broker's whims played by a seed."""

import io
import json
from collections import defaultdict
from datetime import date, datetime, time
from decimal import Decimal
from functools import cache
from random import Random

import fastavro

from nsebus.base.clock import IST
from nsebus.base.settings import parse_settings
from nsebus.bus.catalogue import DECODED
from nsebus.bus.derived import derived_topics
from nsebus.bus.derived.internal import JOBS, MARKETS
from nsebus.bus.progress import Progress
from nsebus.bus.raw import Raw, Receipt, file_records
from nsebus.bus.schema_ids import Schemas
from nsebus.codec.rows import RowWriter
from nsebus.decoder.offline import OfflineDecoder
from nsebus.processors.corporate.logic import Corporate
from nsebus.processors.markets.logic import Markets
from nsebus.processors.shard import Batch, Shard
from nsebus.processors.state import from_records, to_records
from nsebus.simulator.days.corporate import V2_CODES

DAY = date(2024, 11, 11)
FUTURE = "TCS28NOV24FUT"
SIMULATED = {"sources": {"corporate-v2": {"codes": V2_CODES}}}


def at(clock, day=DAY):
    return datetime.combine(day, time.fromisoformat(clock), IST)


@cache
def _blank(topic):
    return fastavro.schemaless_reader(io.BytesIO(bytes(4000)), DECODED[topic].schema)


class Tape:
    """What a decoder published, in its order."""

    def __init__(self, **settings):
        self.settings = parse_settings({"partitions": 1} | settings)
        self.schemas = Schemas(self.settings)
        self.records = []
        """Each is a topic without its prefix, a partition and a value."""

    def add(self, topic, *, partition=0, **fields):
        number = len(self.records) + 1
        record = _blank(topic) | {"source": topic.partition(".")[0], "trade_date": DAY, "sequence": number}
        record |= {"raw_offset": number, "ts_recv": datetime.fromtimestamp(1_800_000_000 + number, IST)}
        decimals = {c["name"] for c in DECODED[topic].schema["fields"] if "decimal" in json.dumps(c["type"])}
        fields = {k: Decimal(str(v)) if k in decimals and v is not None else v for k, v in fields.items()}
        self.records.append((topic, partition, self.schemas.write(topic, record | fields)))
        return self

    def contract(self, topic, **fields):
        identity = {"instrument": FUTURE, "symbol": "TCS", "expiry_date": date(2024, 11, 28)}
        return self.add(topic, **identity | {"market_type": "N"} | fields)

    def quote(self, clock, price, quantity, **fields):
        stamp = at(clock, fields.get("trade_date", DAY))
        return self.contract("fo.quote", ts_event=stamp, last_price=price, total_quantity=quantity, **fields)

    def interest(self, clock, value):
        return self.contract("fo.open-interest", ts_event=at(clock), open_interest=value)

    def status(self, status, market="N", **fields):
        return self.add("fo.market-status", status=status, market_type=market, **fields)

    def play(self, *days, source=None):
        """Simulated days of one feed, through the real decoder."""
        decoder = OfflineDecoder(self.settings, source or days[0].feed)
        for topic, value, _, partition in decoder.outputs(raw for day in days for raw in _raws(day)):
            self.records.append((topic.removeprefix(f"{self.settings.prefix}."), partition, value))
        return self

    def decoded(self, topic):
        return [self.schemas.read(value) for name, _, value in self.records if name == topic]

    def derive(self, seed=None):
        return Derived(self, seed)


def _raws(day):
    for batch in day.batches:
        yield Raw(Receipt(day.feed, day.date, batch.at, "test"), batch.data)
    for file in [] if day.batches else day.files:
        receipt = Receipt(day.feed, day.date, file.at, "test")
        yield from file_records(receipt, file.path.rpartition("/")[2], file.data)


class Derived:
    """With a seed, topics are delivered at random speeds, and shards save and crash at random moments."""

    def __init__(self, tape, seed):
        self.schemas, self.history = tape.schemas, []
        self.last = defaultdict(dict)
        """By topic and key: the value, or None for a tombstone."""
        self._writers = {
            topic.name: RowWriter(topic.schema, tape.schemas.id_of(topic.name))
            for topic in derived_topics(tape.settings)
            if topic.schema
        }
        random = None if seed is None else Random(seed)
        runs = [_Run(tape, job, number, random) for job in JOBS for number in job.shards(tape.settings)]
        dates = {}
        while unfinished := [run for run in runs if not run.is_done(dates)]:
            run = random.choice(unfinished) if random else unfinished[0]
            for topic, key, row in run.step(dates):
                self.last[topic][key] = None if row is None else self._writers[topic].write(row)
                self.history.append((topic, key, self.last[topic][key]))
            for source, day in run.said.dates.items():
                dates[source] = max(day, dates.get(source, day))

    def of(self, topic, *fields):
        """The standing records in the order of their keys, or those fields of them."""
        records = [self.schemas.read(value) for _, value in sorted(self.last[topic].items()) if value]
        if not fields:
            return records
        return [
            record[fields[0]] if len(fields) == 1 else tuple(map(record.get, fields)) for record in records
        ]

    def comparable(self):
        return comparable(self.schemas, self.last)


def comparable(schemas, last):
    return {
        (topic, key): value and schemas.read(value) | {"version": None}
        for topic, values in last.items()
        for key, value in values.items()
    }


def new_shard(tape, job, saved=None, said=None):
    logic = (Markets if job is MARKETS else Corporate)(tape.settings)
    return Shard(job, logic, tape.schemas.by_id, saved or {}, said or Progress())


class _Run:
    def __init__(self, tape, job, number, random):
        self._tape, self._job, self._random = tape, job, random
        self._logs = {topic: [] for topic in job.all_topics}
        for topic, partition, value in tape.records:
            if topic in self._logs and (partition == number or topic in job.notices):
                self._logs[topic].append(value)
        self._ends = {topic: len(log) for topic, log in self._logs.items() if log}
        self._saved, self.said = {}, Progress()
        self._shard = new_shard(tape, job)

    def is_done(self, dates):
        return self.said.positions == self._ends and (self._job is not MARKETS or self.said.dates == dates)

    def _by_chance(self, chance, otherwise):
        return self._random.random() < chance if self._random else otherwise

    def step(self, dates):
        if self._by_chance(0.03, False):
            self._shard = new_shard(self._tape, self._job, self._saved, self.said)
        shard = self._shard
        batches = {}
        for topic in (*shard.wanted(), *self._job.notices):
            log, start = self._logs[topic], shard.position(topic)
            size = self._random.choice((0, 1, 1 + len(log) // 5)) if self._random else len(log)
            stop = min(start + size, len(log))
            batches[topic] = Batch(start, stop, range(start, stop), log[start:stop])
        shard.work(batches, {topic: len(log) for topic, log in self._logs.items()}, dates)
        if not shard.catching_up and self._by_chance(0.6, True):
            yield from shard.drain()
            self.said = shard.progress([0, 0])
            if self._by_chance(0.3, False):
                self._saved = from_records(dict(to_records(shard.save())))
