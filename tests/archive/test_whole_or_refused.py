"""Whatever befalls a topic and its archive, the planner gives what one clean load would, or names a lack.

The world is one topic in memory. The decisions are production's: `plan_day` and `next_step`.
"""

import random
from copy import deepcopy

import pytest

from nsebus.archiver.steps import Step, next_step
from nsebus.bus.day_index import OffsetSpan, SourceDay
from nsebus.reader.archive_format import FileRecord
from nsebus.reader.day_plan import DayFacts, KeptOffsets, plan_day

DAYS = [SourceDay("fo", n) for n in range(3)]
PARTITIONS = range(2)


class World:
    """A record is a key and a value. A key's partition is its remainder, and a value of None deletes it."""

    def __init__(self, rng, is_compacted):
        self.rng = rng
        self.is_compacted = is_compacted
        self.count = 0
        self.truth = {day: {} for day in DAYS}
        self.records = {}
        self.files = {}
        self.backups = []
        self.lose_cluster()

    def next(self):
        self.count += 1
        return self.count

    def lose_cluster(self):
        """What no run of the archive has seen is gone without a trace, so the truth goes back."""
        self.truth = deepcopy(getattr(self, "archived_truth", self.truth))
        self.facts = {day: DayFacts() for day in DAYS}
        self.known = set()
        self.cluster = f"cluster{self.next()}"
        self.remake_topic()

    def remake_topic(self):
        self.topic_id = f"topic{self.next()}"
        self.log = {n: [] for n in PARTITIONS}
        self.starts = dict.fromkeys(PARTITIONS, 0)

    @property
    def kafka(self):
        return KeptOffsets(self.topic_id, {n: range(self.starts[n], len(self.log[n])) for n in PARTITIONS})

    def publish(self, day, rows):
        for n in PARTITIONS:
            own = [(day, key, value, self.next()) for key, value in rows.items() if key % 2 == n]
            if own:
                self.facts[day].spans.append(
                    OffsetSpan(self.topic_id, n, len(self.log[n]), len(self.log[n]) + len(own))
                )
                self.log[n] += own

    def load(self):
        """A first load, or a fill."""
        day = self.rng.choice(DAYS)
        if day not in self.known:
            self.facts[day].load = f"load{self.next()}"
            self.known.add(day)
            if not self.records.get(day, FileRecord()).rows:
                self.truth[day] = {}  # a new load marks its own gaps
        rows = {self.next(): self.count for _ in range(self.rng.randrange(1, 4))}
        if self.is_compacted and self.truth[day]:
            rows[self.rng.choice(list(self.truth[day]))] = self.rng.choice([None, self.next()])
        self.truth[day] = {key: value for key, value in (self.truth[day] | rows).items() if value}
        self.publish(day, rows)

    def retract(self, is_afresh=False):
        day = self.rng.choice(DAYS)
        facts = self.facts[day]
        self.facts[day] = DayFacts(facts.spans if self.is_compacted else [], facts.remade)
        self.facts[day].retraction = self.cluster, self.next()
        self.known.add(day)
        if not is_afresh:
            self.truth[day] = {}
            self.known.remove(day)
        if self.is_compacted:
            self.rebuild(day, PARTITIONS)
        else:
            self.publish(day, self.truth[day])

    def afresh(self):
        self.retract(is_afresh=True)

    def repair(self):
        day = self.rng.choice(DAYS)
        if self.is_compacted and day in self.known:
            self.rebuild(day, self.rng.sample(PARTITIONS, self.rng.randrange(1, 3)))

    def rebuild(self, day, partitions):
        """Publishes what differs from what Kafka keeps."""
        for n in partitions:
            kept = {key: value for its_day, key, value, _ in self.log[n][self.starts[n] :] if its_day == day}
            right = {key: value for key, value in self.truth[day].items() if key % 2 == n}
            self.publish(
                day, {key: right.get(key) for key in {*kept, *right} if kept.get(key) != right.get(key)}
            )
            self.facts[day].spans = [
                s for s in self.facts[day].spans if s.partition != n or s.topic_id == self.topic_id
            ]
            others = [span for span in self.facts[day].remade if span.partition != n]
            self.facts[day].remade = sorted(
                [*others, OffsetSpan(self.topic_id, n, self.starts[n], self.starts[n])]
            )

    def expire(self):
        n = self.rng.choice(PARTITIONS)
        self.starts[n] = self.rng.randint(self.starts[n], len(self.log[n]))

    def restore(self):
        for day in DAYS:
            if day not in self.known and self.records.get(day) and self.facts[day].retraction[1] < 0:
                self.facts[day].is_restored = bool(self.truth[day])
                self.known.add(day)

    def put_back_an_old_copy(self):
        if self.backups:
            day, file = self.rng.choice(self.backups)
            self.files[day] = file

    def plan(self, day):
        """A file's content stands for its digest."""
        record = self.records.get(day)
        if record and record.former and self.files.get(day) != record.received:
            record = record.former
        is_sound = record is not None and self.files.get(day) == record.received
        plan = plan_day(
            day, self.kafka, self.facts[day], record, is_sound=is_sound, is_compacted=self.is_compacted
        )
        return plan, record or FileRecord()

    def read(self, plan, *, from_kafka=False):
        rows = (
            []
            if from_kafka or not plan.file
            else [row for row in self.files[plan.day] if row[0] % 2 not in plan.outdated]
        )
        withdrawn = -1 if self.is_compacted else plan.facts.retraction[1]
        for n, span in self.kafka.remainder([*plan.news, *plan.held] if from_kafka else plan.news).items():
            own = self.log[n][span.start : span.stop]
            rows += [(key, value) for day, key, value, at in own if day == plan.day and at > withdrawn]
        return sorted(
            (key, value) for key, value in (dict(rows).items() if self.is_compacted else rows) if value
        )

    def archive(self):
        is_pruning = self.rng.random() < 0.05
        for day in DAYS:
            plan, stored = self.plan(day)
            step, after = next_step(
                plan,
                stored,
                self.kafka,
                is_finished=self.rng.random() < 0.9,
                is_pruned=is_pruning,
                is_partial=False,
            )
            if step is Step.WRITE:
                rows = self.read(plan)
                after = after.model_copy(update={"rows": len(rows), "received": rows})
                fate = self.rng.random()
                self.records[day] = after.model_copy(update={"former": stored})
                if fate < 0.1:  # killed before the file is in place, and run again
                    self.check()
                self.files[day] = rows
                self.backups.append((day, rows))
                self.check()
            self.records[day] = after
            if step is not Step.LEAVE or not plan.lack:
                self.archived_truth = getattr(self, "archived_truth", {each: {} for each in DAYS}) | {
                    day: dict(self.truth[day])
                }

    def check(self):
        """Gives how many days were given."""
        given = 0
        for day in DAYS:
            plan, _ = self.plan(day)
            if not plan.lack:
                assert self.read(plan) == sorted(self.truth[day].items())
                given += bool(self.truth[day])
                if plan.is_in_kafka:
                    assert self.read(plan, from_kafka=True) == sorted(self.truth[day].items())
        return given


def lose_cluster(world):
    if hasattr(world, "archived_truth"):
        world.lose_cluster()


EVENTS = {
    World.load: 6,
    World.archive: 5,
    World.expire: 4,
    World.repair: 2,
    World.retract: 1,
    World.afresh: 1,
    World.put_back_an_old_copy: 1,
    World.restore: 1,
    World.remake_topic: 0.3,
    lose_cluster: 0.5,
}


@pytest.mark.parametrize("is_compacted", [False, True], ids=["quotes", "bars"])
def test_every_read_is_whole_or_refused(is_compacted):
    given = reads = 0
    for seed in range(600):
        world = World(random.Random(seed), is_compacted)
        events = world.rng.choices(list(EVENTS), EVENTS.values(), k=25)
        for count, event in enumerate(events, 1):
            event(world)
            try:
                given += world.check()
            except AssertionError as error:
                error.add_note(f"seed {seed}: {[each.__name__ for each in events[:count]]}")
                raise
            reads += sum(map(bool, world.truth.values()))
    assert given > reads / 2, "refusing everything would pass too"


@pytest.mark.parametrize("is_compacted", [False, True], ids=["quotes", "bars"])
def test_nothing_is_refused_while_the_archive_runs_before_each_expiry(is_compacted):
    for seed in range(200):
        world = World(random.Random(seed), is_compacted)
        world.rng.random = lambda: 0.5  # so that each run finishes each day, and prunes none
        choices = random.Random(seed).choices(
            [World.load, World.repair, World.retract, World.afresh, None], k=20
        )
        for event in choices:
            for each in [event] if event else [World.archive, World.expire, World.expire]:
                each(world)
            assert world.check() == sum(map(bool, world.truth.values())), seed
