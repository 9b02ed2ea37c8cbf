"""What the decoder and the processor both rely on, tested under each kind of fence."""

import threading
import uuid
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaException, Producer

from nsebus.base.errors import DataError, Reason, SetupError
from nsebus.base.waiting import wait_for
from nsebus.bus.catalogue import CHECKPOINTS
from nsebus.bus.reading import read_topic
from nsebus.bus.saved_state import last_values
from nsebus.bus.strays import passed_over
from nsebus.core.groups import Membership, members
from nsebus.core.transactions import TransactionalProducer
from tests.support.processes import wait_until


class ByGroup:
    """Each worker has an id of its own, and commits with its group's generation."""

    def __init__(self, bus, stack):
        self._bus, self._stack, self._members = bus, stack, []

    def take_over(self, timeout=10):
        member = self._stack.enter_context(closing(Membership(self._bus, "group", CHECKPOINTS.name)))
        self._members.append(member)
        assignment = wait_until(lambda: [each.poll(0.05) for each in self._members][-1])
        assert len(members(self._bus, "group")) == len(self._members)
        return Owner(self._bus, TransactionalProducer(self._bus, uuid.uuid4().hex, timeout), assignment)


class ById:
    """A processor that is restarted takes the transactional id of the one that died."""

    def __init__(self, bus, _stack):
        self._bus = bus

    def take_over(self, timeout=10):
        producer = TransactionalProducer(self._bus, "shard", timeout)
        producer.open()
        return Owner(self._bus, producer, None)


class Owner:
    def __init__(self, bus, producer, assignment):
        self._bus, self.producer, self._assignment = bus, producer, assignment

    def commit(self, value):
        """An output, and the state that says so."""
        self.producer.begin()
        self.producer.send((self._bus.topic(name), value, "key", 0) for name in ("gap", CHECKPOINTS.name))
        self.producer.commit(self._assignment)
        return self.producer


@pytest.fixture(params=[ByGroup, ById])
def fence(request, make_bus):
    with ExitStack() as stack:
        bus = make_bus(partitions=1)
        yield bus, request.param(bus, stack)


def unpack(value):
    if value.startswith(b"junk"):
        raise DataError(Reason.BAD_FRAME, "junk")
    return value


def outputs_and_state(bus):
    at = bus.topic(CHECKPOINTS.name), 0
    state = last_values(bus, [at], ["key"], unpack).get((at, "key"))
    return [message.value() for message in read_topic(bus, bus.topic("gap"))], state


def test_a_former_owner_cannot_commit_and_nothing_follows_a_failed_commit(fence):
    bus, shard = fence
    former = shard.take_over()
    former.commit(b"in time").wait()
    present = shard.take_over()
    with pytest.raises(KafkaException):
        former.commit(b"too late")
        former.commit(b"it would follow records that were never committed")
    assert outputs_and_state(bus) == ([b"in time"], b"in time")
    present.commit(b"next").wait()
    assert outputs_and_state(bus) == ([b"in time", b"next"], b"next")


def test_a_former_owner_that_saves_its_state_gets_a_kafka_error(make_bus):
    shard = ById(bus := make_bus(partitions=1), None)
    former = shard.take_over().commit(b"in time")
    former.begin()
    shard.take_over()
    with pytest.raises(KafkaException):
        former.send_and_locate([(bus.topic("latest"), b"part", "key", 0)] * 5)


def test_a_client_that_hangs_in_a_commit_is_replaced_and_its_records_are_aborted(fence, monkeypatch):
    (bus, shard), released = fence, threading.Event()

    class Hanging(Producer):
        def commit_transaction(self, *_):
            self.flush()
            released.wait()

    with monkeypatch.context() as patch, pytest.raises(KafkaException, match="hung"):
        patch.setattr("nsebus.bus.cluster.Producer", Hanging)
        patch.setattr("nsebus.core.transactions._HUNG_MARGIN_SECONDS", -9)
        (owner := shard.take_over()).commit(b"first try").wait()
    owner.commit(b"second try").wait()
    released.set()
    assert outputs_and_state(bus) == ([b"second try"], b"second try")


def test_a_refusal_that_no_retry_mends_gives_its_remedy(fence):
    with pytest.raises(SetupError, match=r"transactional id.*transaction\.max\.timeout\.ms"):
        fence[1].take_over(timeout=1000).commit(b"the broker allows 900 s")


def test_saved_state_is_found_behind_stray_and_aborted_records(bus):
    at, owner = (bus.topic(CHECKPOINTS.name), 0), ById(bus, None).take_over()
    owner.commit(b"saved").wait()
    owner.producer.begin()
    owner.producer.send_and_locate([(at[0], b"aborted", "key", 0)] * 300)
    ById(bus, None).take_over()
    producer = bus.producer()
    for key in (b"key", b"\xff", b"only junk"):
        producer.produce(at[0], b"junk", key, 0)
    producer.flush(60)
    found = last_values(bus, [at], ["key", "only junk", "never written"], unpack)
    assert found == {(at, "key"): b"saved", (at, "only junk"): None}
    assert len(passed_over(at[0])) == 3


def test_a_wait_rests_for_longer_after_a_slow_look(monkeypatch):
    clock, rests, looks = [0], [], iter([0, 0.125, 60, None])

    def look():
        took = next(looks)
        clock[0] += took or 0
        return took is None

    monkeypatch.setattr(
        "nsebus.base.waiting.time", SimpleNamespace(monotonic=lambda: clock[0], sleep=rests.append)
    )
    assert wait_for(look, every=0.05)
    assert rests == [0.05, 0.5, 1]


def test_a_wait_ends_with_its_answer_its_deadline_or_its_check():
    answers = iter([0, None, "here"])
    assert wait_for(lambda: next(answers), every=0) == "here"
    assert wait_for(list, 0.01, every=0) == []
    with pytest.raises(ZeroDivisionError):
        wait_for(list, check=lambda: 1 / 0)


def test_a_named_member_that_kafka_has_fenced_joins_again(bus):
    first = Membership(bus, "workers", "latest", "same")
    before = wait_until(lambda: first.poll(0.1))
    second = Membership(bus, "workers", "latest", "same")
    wait_until(lambda: second.poll(0.1))
    after = wait_until(lambda: first.poll(0.1) is not before and first.assignment)
    assert after.shards == before.shards
    first.close()
    second.close()
