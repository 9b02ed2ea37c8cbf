"""Decoded records in, derived records out: real shards, with the broker's whims played by a seed."""

import io
import json
from collections import Counter, defaultdict
from concurrent.futures import Future
from datetime import date, datetime, time
from decimal import Decimal
from functools import cache
from operator import attrgetter
from random import Random

import fastavro

from nsebus.base.clock import IST
from nsebus.base.settings import parse_settings
from nsebus.bus.catalogue import DECODERS_TOPICS
from nsebus.bus.raw import Raw, Receipt, file_records
from nsebus.bus.schema_ids import Schemas
from nsebus.core.jobs import CONSULTED, JOBS
from nsebus.core.progress import Progress, ShardId
from nsebus.decoder.core import SourceDecoder
from nsebus.decoder.markers import apply_marker
from nsebus.derived.bar_tables import SET_ASIDE
from nsebus.processors.consulted import ConsultedTables
from nsebus.processors.rebuilding.runner import RebuildRunner
from nsebus.processors.scheduler import Scheduler, ShardFetch
from nsebus.processors.shard import FetchedRecords, Shard
from nsebus.processors.state import load_state
from nsebus.processors.task import SAVE_SECONDS, ShardTask, TaskContext
from nsebus.processors.topology import Topology
from nsebus.simulator.days.corporate import V2_CODES

DAY = date(2024, 11, 11)
NOW = 1_800_000_000_000_000
FUTURE = "TCS28NOV24FUT"
SIMULATED = {"sources": {"corporate-v2": {"codes": V2_CODES}}}
_NOW = attrgetter("now")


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
        """Each is a topic without its prefix, a partition and a value. A restored one has a key too."""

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
        return [self.schemas.read(value) for name, _, value, *_ in self.records if name == topic]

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
    """The processors, each with one shard. It may be given more of the tape with `run`.

    With a seed, each decoder shard commits at its own pace, topics are delivered at random speeds, time
    passes unevenly, and processors are killed at random moments.
    """

    def __init__(self, tape, seed):
        self.schemas = tape.schemas
        self.history = []
        self.last = defaultdict(dict)
        """By topic and key: the value, or None for a tombstone."""
        self._tape = tape
        self._random = None if seed is None else Random(seed)
        self.shards = [
            SimulatedShard(tape, job, number, self._random)
            for job in JOBS
            for number in job.shards(tape.settings)
        ]
        consulted = ConsultedTables(tape.schemas, [0])
        consulted.reach(0, 0)
        self._consulted = consulted
        for shard in self.shards:
            shard.consulted = consulted
        self._decoded = [0] * tape.settings.partitions
        """How much of the tape each decoder shard has committed."""
        self.run()

    @property
    def rebuilds(self):
        return sum(shard.rebuilds for shard in self.shards)

    def run(self, steps=100_000):
        """Until all is done. Given a number of `steps`, it may stop at any point."""
        for _ in range(steps):
            self._decode()
            unfinished = [shard for shard in self.shards if not shard.is_done(self._said(shard))]
            if unfinished:
                shard = self._random.choice(unfinished) if self._random else min(unfinished, key=_NOW)
                self.step(shard)
            elif min(self._decoded) == len(self._tape.records):
                return self
        assert steps < 100_000, "the shards never finish"
        return self

    def step(self, shard):
        self._decode()
        for topic, key, value in shard.step(self._said(shard)):
            key = f"{key}|{shard.number}" if topic == SET_ASIDE.name else key
            self.last[topic][key] = value
            self.history.append((topic, key, value))
            if topic in CONSULTED:
                self._consulted.add(topic, key, value)
                self._consulted.reach(0, self._consulted.changes)

    def _decode(self):
        records = self._tape.records
        for number, start in enumerate(self._decoded):
            count = self._random.choice((0, 0, 1, 1 + len(records) // 8)) if self._random else len(records)
            self._decoded[number] = min(start + count, len(records))
            for topic, partition, value, *key in records[start : self._decoded[number]]:
                for shard in self.shards if partition == number else ():
                    shard.receive(topic, partition, value, *key)

    def _said(self, shard):
        return {each.number: each.said for each in self.shards if each.job is shard.job}

    def set_aside(self):
        values = filter(None, self.last[SET_ASIDE.name].values())
        return dict(sum((Counter(json.loads(value)["counts"]) for value in values), Counter()))

    def check_versions(self):
        versions = {}
        for topic, key, value in self.history:
            if value and not topic.startswith("internal."):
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
        if value and not topic.startswith("internal.")
    }


def new_shard(tape, job, saved=None, said=None, number=0):
    return Shard(Topology(job, number, tape.settings, tape.schemas), saved or {}, said or Progress(), NOW)


class _Record:
    def __init__(self, offset, key, value):
        self.offset = lambda: offset
        self.key = lambda: key
        self.value = lambda: value


class _Runner(RebuildRunner):
    """Runs a rebuild when told to, where the real one gives it a thread."""

    def __init__(self):
        super().__init__()
        self.started = []

    def start(self, rebuild, log):
        self.started.append((rebuild, Future()))
        return self.started[-1][1]


class SimulatedShard:
    """The processor's own scheduler, task and shard, with lists for their partitions."""

    def __init__(self, tape, job, number, random):
        self.tape = tape
        self.job = job
        self.number = number
        self.logs = defaultdict(list)
        """By topic, each key and value."""
        self.expired = Counter()
        """By topic, how many of the first are gone."""
        self.said = Progress()
        self.now = 0
        self.rebuilds = 0
        self.is_rebuild_held = False
        self.rebuild_failure = None
        self.consulted = None
        self._random = random
        self._id = ShardId(job, number)
        self._published = []
        self.crash()

    @property
    def shard(self):
        return self._scheduler.tasks[self._id].shard

    def receive(self, topic, partition, value, key=None):
        if topic in self.job.notices or (partition == self.number and topic in self.job.all_topics):
            self.logs[topic].append((key, value))

    def crash(self, *, skip_expired=False):
        self._sent = []
        self._runner = _Runner()
        context = TaskContext(self, self._runner, lambda: self.now, lambda: NOW, skip_expired)
        topology = Topology(self.job, self.number, self.tape.settings, self.tape.schemas)
        self._scheduler = Scheduler(context)
        said = Progress.unpack(self.said.pack())
        self._scheduler.tasks[self._id] = ShardTask(context, topology, self, said, {}, lambda *_: None)

    def save(self):
        """As on a clean stop. Gives the saved state."""
        self._scheduler.save_all()
        return load_state(self, self.job, self.said)

    def kept(self, topics):
        return {topic: range(self.expired[topic], len(self.logs[topic])) for topic in topics}

    def read(self, topic, offsets):
        assert not offsets or offsets.start >= self.expired[topic]
        return (_Record(offset, *self.logs[topic][offset]) for offset in offsets)

    def send(self, _partition, outputs):
        self._sent += outputs

    def send_and_locate(self, _partition, outputs):
        outputs = list(outputs)
        topic = outputs[0][0]
        start = len(self.logs[topic]) + sum(name == topic for name, *_ in self._sent)
        self._sent += outputs
        return range(start, start + len(outputs))

    def index(self, _partition, _remade, _unmended):
        pass

    def commit(self):
        count = len(self._sent)
        for topic, key, value in self._sent:
            self.logs[topic].append((key.encode(), value))
            if topic == self.job.progress.name:
                self.said = Progress.unpack(value)
            elif topic != self.job.state.name:
                self._published.append((topic, key, value))
        self._sent.clear()
        return bool(count)

    def wait(self):
        assert not self._sent

    def is_done(self, others):
        said = self.said
        has_read = all(said.positions.get(topic, 0) == end for topic, end in self._ends().items())
        has_heard = all(
            said.heard.get(str(n), 0) >= each.seen_at for n, each in others.items() if n != self.number
        )
        has_consulted = self.consulted is None or said.consulted == self.consulted.position
        return has_read and has_heard and has_consulted and not said.rebuilds

    def step(self, others):
        """Gives what it commits."""
        random = self._random
        self.now += random.choices((0.1, 1, 6, SAVE_SECONDS), (3, 4, 2, 1))[0] if random else 1
        if random and random.random() < 0.03:
            self.crash()
        batches = {}
        for topic, start in self.shard.wanted().items():
            log = self.logs[topic]
            size = random.choice((0, 1, 1 + len(log) // 5)) if random else len(log)
            if records := log[start : start + size]:
                keys, values = zip(*records, strict=True)
                stop = start + len(records)
                batches[topic] = FetchedRecords(start, stop, range(start, stop), values, keys)
        self._scheduler.step({self._id: ShardFetch(batches, self._ends(), others, self.consulted)})
        if not self.is_rebuild_held and (not random or random.random() < 0.5):
            self._run_rebuilds()
        yield from self._published
        self._published.clear()

    def _run_rebuilds(self):
        for rebuild, outcome in self._runner.started:
            self.rebuilds += 1
            if self.rebuild_failure:
                outcome.set_exception(self.rebuild_failure)
            elif not rebuild.is_cancelled:
                rebuild.run(self, NOW)
                outcome.set_result(rebuild)
        self._runner.started.clear()

    def _ends(self):
        return {topic: len(self.logs[topic]) for topic in self.job.all_topics}
