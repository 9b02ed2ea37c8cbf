"""Decoded records in, derived records out: real shards, with the broker's whims played by a seed."""

import io
import json
from collections import Counter, defaultdict
from contextlib import suppress
from datetime import date, datetime, time
from decimal import Decimal
from functools import cache
from random import Random

import fastavro

from nsebus.base.clock import IST
from nsebus.base.settings import parse_settings
from nsebus.bus.catalogue import DECODERS_TOPICS
from nsebus.bus.derived.internal import JOBS
from nsebus.bus.progress import Progress
from nsebus.bus.raw import Raw, Receipt, file_records
from nsebus.bus.schema_ids import Schemas
from nsebus.decoder.core import SourceDecoder
from nsebus.decoder.markers import apply_marker
from nsebus.derived.bars.tables import SET_ASIDE
from nsebus.processors.rebuilding.rebuild import CancelledError
from nsebus.processors.shard import FetchedRecords, Shard
from nsebus.processors.state import from_records, to_records
from nsebus.processors.topology import Topology
from nsebus.simulator.days.corporate import V2_CODES

DAY = date(2024, 11, 11)
NOW = 1_800_000_000_000_000
FUTURE = "TCS28NOV24FUT"
SIMULATED = {"sources": {"corporate-v2": {"codes": V2_CODES}}}


def at(clock, day=DAY):
    return datetime.combine(day, time.fromisoformat(clock), IST)


@cache
def _blank(topic):
    return fastavro.schemaless_reader(io.BytesIO(bytes(4000)), DECODERS_TOPICS[topic].schema)


class Tape:
    """What a decoder published, in its order."""

    def __init__(self, **settings):
        self.settings = parse_settings({"partitions": 1} | settings)
        self.schemas = Schemas(self.settings)
        self._decoders = {}
        self.records = []
        """Each is a topic without its prefix, a partition and a value."""

    def add(self, topic, *, partition=0, **fields):
        number = len(self.records) + 1
        record = _blank(topic) | {"source": topic.partition(".")[0], "trade_date": DAY, "sequence": number}
        record |= {"raw_offset": number, "ts_recv": datetime.fromtimestamp(1_800_000_000 + number, IST)}
        decimals = {
            c["name"] for c in DECODERS_TOPICS[topic].schema["fields"] if "decimal" in json.dumps(c["type"])
        }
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
        return self.load(source or days[0].feed, [raw for day in days for raw in raws_of(day)])

    def load(self, source, raws):
        """Through the source's own decoder, as a receiver that has not been heard before."""
        decoder = self._decoders.setdefault(source, _Decoder(self.settings, source))
        for topic, value, _, partition in decoder.take(raws):
            self.records.append((topic.removeprefix(f"{self.settings.prefix}."), partition, value))
        return self

    def mark(self, action, day):
        """As `nsebus retract` or `nsebus repair` does."""
        return self.load(day.feed, [Raw(Receipt(day.feed, day.date, NOW, "test", action=action), b"")])

    def retract(self, source="fo", day=DAY):
        """All that has been added so far."""
        return self.add("retractions", source=source, trade_date=day)

    def decoded(self, topic):
        return [self.schemas.read(value) for name, _, value in self.records if name == topic]

    def derive(self, seed=None):
        return Derived(self, seed)


class _Decoder:
    """A real decoder, with a list for its raw topic."""

    def __init__(self, settings, source):
        self._raws = []
        self._core = SourceDecoder(
            settings, source, Schemas(settings), lambda at: [self._raws[n].data for n in at]
        )

    def take(self, raws):
        origin, outputs = f"receiver-{len(self._raws)}", self._core.outlet.outputs
        for raw in raws:
            self._raws.append(raw := Raw(raw.receipt._replace(origin=origin), raw.data, len(self._raws)))
            list(apply_marker(self._core, raw, self) if raw.receipt.action else self._core.decode(raw))
            yield from outputs
            outputs.clear()

    def is_published_before(self, offset):
        return True

    def dead_letters(self, trade_date, before):
        return iter(())

    def raws(self, offsets):
        return (self._raws[offset] for offset in offsets)


def raws_of(day):
    for batch in day.batches:
        yield Raw(Receipt(day.feed, day.date, batch.at, "test"), batch.data)
    for file in [] if day.batches else day.files:
        receipt = Receipt(day.feed, day.date, file.at, "test")
        yield from file_records(receipt, file.path.rpartition("/")[2], file.data)


class Derived:
    """With a seed, topics are delivered at random speeds, and shards save and crash at random moments.

    It may be given more of the tape with `run`.
    """

    def __init__(self, tape, seed):
        self.schemas, self.history, self.rebuilds = tape.schemas, [], 0
        self.last = defaultdict(dict)
        """By topic and key: the value, or None for a tombstone."""
        self._random = None if seed is None else Random(seed)
        self.shards = [
            SimulatedShard(tape, job, number, self._random)
            for job in JOBS
            for number in job.shards(tape.settings)
        ]
        self.run()

    def run(self):
        for shard in self.shards:
            shard.load()
        while unfinished := [shard for shard in self.shards if not shard.is_done(self._said(shard))]:
            shard = self._random.choice(unfinished) if self._random else min(unfinished, key=lambda s: s.now)
            self.step(shard)
        self.rebuilds = sum(shard.rebuilds for shard in self.shards)
        return self

    def step(self, shard):
        shard.load()
        for topic, key, value in shard.step(self._said(shard)):
            key = f"{key}|{shard.number}" if topic == SET_ASIDE.name else key
            self.last[topic][key] = value
            self.history.append((topic, key, value))

    def _said(self, shard):
        return {each.number: each.said for each in self.shards if each.job is shard.job}

    def set_aside(self):
        values = filter(None, self.last[SET_ASIDE.name].values())
        return dict(sum((Counter(json.loads(value)["counts"]) for value in values), Counter()))

    def check_versions(self):
        versions = {}
        for topic, key, value in self.history:
            if value and topic != SET_ASIDE.name:
                version = self.schemas.read(value)["version"]
                assert version > versions.get((topic, key), 0)
                versions[topic, key] = version

    def of(self, topic, *fields):
        """The standing records in the order of their keys, or those fields of them."""
        records = [self.schemas.read(value) for _, value in sorted(self.last[topic].items()) if value]
        if not fields:
            return records
        return [
            record[fields[0]] if len(fields) == 1 else tuple(map(record.get, fields)) for record in records
        ]

    def comparable(self, *ignored):
        return comparable(self.schemas, self.last, ("version", *ignored))


def comparable(schemas, last, ignored=("version",)):
    """The standing records, without the fields that depend on how their inputs came."""
    return {
        (topic, key): schemas.read(value) | dict.fromkeys(ignored)
        for topic, values in last.items()
        for key, value in values.items()
        if value and topic != SET_ASIDE.name
    }


def new_shard(tape, job, saved=None, said=None, number=0):
    return Shard(Topology(job, number, tape.settings, tape.schemas), saved or {}, said or Progress(), NOW)


class _Record:
    def __init__(self, offset, key, value):
        self.offset, self.key, self.value = lambda: offset, lambda: key, lambda: value


class SimulatedShard:
    """A real shard, with lists for its partitions. It does what the processor's shell does."""

    def __init__(self, tape, job, number, random):
        self.tape, self.job, self.number, self._random = tape, job, number, random
        self.logs, self.expired = defaultdict(list), Counter()
        """By topic: each key and value, and how many of the first are gone."""
        self.saved, self.said, self.now, self.rebuilds = {}, Progress(), 0, 0
        self._loaded, self.is_rebuild_held = 0, False
        self.crash()

    def load(self):
        for topic, partition, value in self.tape.records[self._loaded :]:
            if topic in self.job.notices or (partition == self.number and topic in self.job.topics):
                self.logs[topic].append((None, value))
        self._loaded = len(self.tape.records)

    def crash(self):
        said = Progress.unpack(self.said.pack())
        self.shard, self._rebuild = new_shard(self.tape, self.job, self.saved, said, self.number), None

    def save(self):
        ends = {topic: len(log) for topic, log in self.logs.items()}
        self.saved = from_records(dict(to_records(self.shard.save(ends))))
        return self.saved

    def kept(self, topics):
        return {topic: range(self.expired[topic], len(self.logs[topic])) for topic in topics}

    def read(self, topic, offsets):
        assert not offsets or offsets.start >= self.expired[topic]
        return (_Record(offset, *self.logs[topic][offset]) for offset in offsets)

    def is_done(self, others):
        said = self.said
        has_read = all(said.positions.get(topic, 0) == end for topic, end in self._ends().items())
        has_heard = all(
            said.heard.get(str(n), 0) >= each.seen_at for n, each in others.items() if n != self.number
        )
        return has_read and has_heard and not said.rebuilds

    def _ends(self):
        return {topic: len(self.logs[topic]) for topic in self.job.all_topics}

    def _by_chance(self, chance, otherwise):
        return self._random.random() < chance if self._random else otherwise

    def step(self, others):
        self.now += 1
        if self._by_chance(0.03, False):
            self.crash()
        shard, batches = self.shard, {}
        for topic in (*shard.wanted(), *self.job.notices):
            log, start = self.logs[topic], shard.position(topic)
            size = self._random.choice((0, 1, 1 + len(log) // 5)) if self._random else len(log)
            if (stop := min(start + size, len(log))) > start:
                batches[topic] = FetchedRecords(
                    start, stop, range(start, stop), [value for _, value in log[start:stop]]
                )
        shard.work(batches, self._ends(), others)
        if self._rebuild and not self.is_rebuild_held and self._by_chance(0.4, True):
            with suppress(CancelledError):
                self._rebuild.run(self, NOW)
                self.shard.deriver.take_over(self._rebuild)
            self._rebuild, self.rebuilds = None, self.rebuilds + 1
        if not shard.catching_up and self._by_chance(0.6, True):
            for topic, key, value in shard.drain():
                self.logs[topic].append((key.encode(), value))
                yield topic, key, value
            self.said = Progress.unpack(shard.progress([0, 0], committing=True).pack())
            if shard.deriver.must_save or self._by_chance(0.3, False):
                self.save()
            self._rebuild = self._rebuild or shard.start_rebuild(self.now)
