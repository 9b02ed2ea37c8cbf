"""`nsebus process` on the real broker."""

import signal
from datetime import date
from itertools import groupby

import pytest
from confluent_kafka import TopicPartition

from nsebus.bus.derived import derived_topics
from nsebus.bus.reading import read_topic
from nsebus.core.groups import PROCESSORS, members
from nsebus.core.progress import unprocessed, wait_for_processors
from nsebus.core.provision import provision
from nsebus.simulator.days.corporate import corporate_day
from nsebus.simulator.days.fo import fo_day
from nsebus.simulator.days.snapshot import snapshot_day
from nsebus.simulator.days.stockwise import stockwise_day
from tests.processors.support import SIMULATED, Tape, at, comparable
from tests.support.processes import committed, wait_until

DAY = date(2025, 11, 14)
PARTS = 6


class Decoder:
    """Publishes a tape as a decoder would, in transactions."""

    def __init__(self, bus):
        self._bus = bus
        self._producer = bus.producer({"transactional.id": bus.topic("test")})
        self._producer.init_transactions(60)

    def publish(self, records, *, abort=False):
        self._producer.begin_transaction()
        for topic, partition, value in records:
            self._producer.produce(self._bus.topic(topic), value, partition=partition)
        self._producer.flush(60)
        (self._producer.abort_transaction if abort else self._producer.commit_transaction)(60)


@pytest.fixture(scope="module")
def day():
    """Every product's day in parts that end with a raw record, and the last records of a clean run."""
    tapes = [
        Tape(partitions=3, **SIMULATED).play(made)
        for made in (
            fo_day(DAY, contracts=40, quotes=1500, minutes=30),
            snapshot_day(DAY, securities=4, minutes=12),
            stockwise_day(DAY, securities=4, minutes=12),
            corporate_day("corporate-v1", DAY, companies=2),
            corporate_day("corporate-v2", DAY, companies=2, first=3),
        )
    ]
    parts, whole = [[] for _ in range(PARTS)], Tape(partitions=3)
    for tape in tapes:
        raws = [
            list(run) for _, run in groupby(tape.records, lambda r: whole.schemas.read(r[2])["raw_offset"])
        ]
        for number, records in enumerate(raws):
            parts[number * PARTS // len(raws)] += records
        whole.records += tape.records
    return parts, whole.derive().comparable()


def wait(bus, *processes):
    def check():
        assert all(process.poll() is None for process in processes)

    wait_for_processors(bus, check)


def assert_as_in_a_clean_run(bus, expected):
    """No older copy of a record ever follows a newer one, either."""
    last, versions = {}, {}
    for topic in (topic.name for topic in derived_topics(bus.settings) if topic.schema):
        for message in read_topic(bus, bus.topic(topic)):
            key, value = message.key().decode(), message.value()
            last.setdefault(topic, {})[key] = value
            if value:
                version = bus.schemas.read(value)["version"]
                assert version >= versions.get((topic, key), 0), (topic, key)
                versions[topic, key] = version
    assert len(last) == 11
    assert comparable(bus.schemas, last) == expected


def owns(process):
    return process.log.read_text().count('"owns"')


def test_a_clean_run_passes_aborted_input_and_resumes_from_saved_state(bus, nsebus, day):
    (parts, expected), decoder = day, Decoder(bus)
    assert not members(bus, PROCESSORS)
    for half in (parts[:3], parts[3:]):
        process = nsebus.start("process", bus=bus)
        for part in half:
            decoder.publish(parts[-1], abort=True)
            decoder.publish(part)
        decoder.publish(parts[0], abort=True)
        assert any(unprocessed(bus).values())
        wait(bus, process)
        assert members(bus, PROCESSORS)
        assert not any(unprocessed(bus).values())
        process.terminate()
        assert process.wait(10) == 0
        # Only the saved state can now supply what came before.
        ends = [TopicPartition(bus.topic("fo.quote"), number, -1) for number in range(3)]
        for deleted in bus.admin.delete_records(ends).values():
            deleted.result()
    assert_as_in_a_clean_run(bus, expected)


def test_a_killed_processor_is_replaced(bus, nsebus, day):
    (parts, expected), decoder = day, Decoder(bus)
    first = nsebus.start("process", bus=bus)
    decoder.publish(parts[0] + parts[1])
    wait(bus, first)
    decoder.publish(parts[2])
    first.kill()
    first.wait()
    second = nsebus.start("process", bus=bus)
    for part in parts[3:]:
        decoder.publish(part)
    wait(bus, second)
    assert_as_in_a_clean_run(bus, expected)


def test_a_second_joins_and_the_first_is_paused_past_its_session(bus, nsebus, day):
    (parts, expected), decoder = day, Decoder(bus)
    first = nsebus.start("process", bus=bus)
    decoder.publish(parts[0])
    wait(bus, first)
    second = nsebus.start("process", bus=bus)
    decoder.publish(parts[1])
    wait_until(lambda: owns(second), what="the second to get shards")
    decoder.publish(parts[2])
    wait(bus, first, second)
    decoder.publish(parts[3])  # it holds these unpublished, since it published less than a second ago
    first.send_signal(signal.SIGSTOP)
    decoder.publish(parts[4])
    wait(bus, second)
    shares = owns(second)
    first.send_signal(signal.SIGCONT)
    wait_until(lambda: owns(second) > shares, what="the first to get shards back")
    decoder.publish(parts[5])
    wait(bus, first, second)
    assert_as_in_a_clean_run(bus, expected)


def test_expired_input_stops_it_with_one_line(bus, nsebus):
    Decoder(bus).publish(Tape().quote("10:00", 1, 1).quote("10:01", 1, 2).records)
    for deleted in bus.admin.delete_records([TopicPartition(bus.topic("fo.quote"), 0, 1)]).values():
        deleted.result()
    done = nsebus.run("process", bus=bus)
    assert done.returncode == 2
    assert "Traceback" not in done.stderr
    assert "fo.quote partition 0 no longer holds offset 0" in done.stderr.splitlines()[-1]


def test_an_input_that_is_deleted_and_made_again_under_it_is_read_from_its_start(bus, nsebus):
    process, topic = nsebus.start("process", bus=bus), bus.topic("fo.quote")
    wait_until(lambda: owns(process))
    bus.admin.delete_topics([topic])[topic].result()
    wait_until(lambda: "fo.quote" not in bus.partition_counts())
    provision(bus)
    Decoder(bus).publish(Tape().quote("10:00", 7, 1).records)
    wait(bus, process)
    # It may read the new topic before it learns that it is new, and then publishes the same bar again.
    assert {(bar["start"], bar["close"], bar["volume"]) for bar in committed(bus, "bars.1m")} == {
        (at("10:00"), 7, 1)
    }
