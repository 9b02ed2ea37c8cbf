"""What a command waits for: its turn, the decoders and the processors."""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from confluent_kafka import Consumer, KafkaError, TopicPartition

from nsebus.base.errors import SetupError
from nsebus.base.waiting import Deadline, wait_for
from nsebus.bus.catalogue import MANIFEST
from nsebus.bus.checkpoints import read_decoded
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import partitions_of
from nsebus.bus.rights import check_refusal
from nsebus.core.groups import DECODERS, PROCESSORS, SESSION, has_members, members
from nsebus.core.progress import wait_for_processors

Tell = Callable[[str], None]
"""Shows a person one line."""

_REPAIRS_GROUP = "internal.repairs"
_ABSENT_LOOKS = 30
"""One a second. They are counted, not timed, since an outage of the brokers says nothing of the workers."""
_BLOCKED_SECONDS = 15
"""Longer than a waiting source takes to be tried again."""
_SILENT_SECONDS = 2
_POLL_SECONDS = 0.05


@contextmanager
def taking_turns(bus: Bus, tell: Tell, check: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Waits until no other command is changing a day of this prefix, on any machine, and keeps them out.

    The commands form a consumer group on one partition, which Kafka leaves with the member that has it. A
    killed command's turn ends with its session.
    """
    topic = bus.topic(MANIFEST.name)
    partitions_of(bus, topic)  # names a wrong prefix, or brokers that do not answer
    group = bus.topic(_REPAIRS_GROUP)
    sticky = {"group.protocol": "classic", "partition.assignment.strategy": "cooperative-sticky"}
    has_turn = threading.Event()
    is_over = threading.Event()

    def assigned(_consumer: Consumer, partitions: list[TopicPartition]) -> None:
        if partitions:
            has_turn.set()

    def look() -> bool:
        check()
        message = consumer.poll(_POLL_SECONDS)
        error = None if message is None else message.error()
        if error and error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
            check_refusal(error, "Read", group)
        return has_turn.is_set()

    def answer_rebalances() -> None:
        while not is_over.is_set():
            consumer.poll(_POLL_SECONDS)

    with closing(bus.consumer({"group.id": group, **sticky, **SESSION})) as consumer:
        consumer.subscribe([topic], on_assign=assigned)
        wait_for(
            look, every=0, check=_telling(tell, "its turn, behind a repair, retract, archive or restore")
        )
        member = threading.Thread(target=answer_rebalances, name="turn")
        member.start()
        try:
            yield
        finally:
            is_over.set()
            member.join()


def wait_until_decoded(
    bus: Bus, source: str, raw_end_offset: int, check: Callable[[], None] | None = None
) -> None:
    """`check` is called while waiting, and may raise. The default does if no decoder is running."""
    blocked = Deadline(_BLOCKED_SECONDS)

    def is_decoded() -> bool:
        offset, waiting = read_decoded(bus, source)
        if offset >= raw_end_offset or not waiting:
            blocked.restart()
        elif blocked.passed:
            raise SetupError(f"the data is published, but source {source} waits: {waiting}")
        return offset >= raw_end_offset

    wait_for(is_decoded, every=0.1, check=check or needing(bus, DECODERS))


def wait_until_flushed(
    bus: Bus, source: str, raw_end_offset: int, check: Callable[[], None] | None = None
) -> None:
    """Until the processors, too, are done with it."""
    wait_until_decoded(bus, source, raw_end_offset, check)
    wait_for_processors(bus, check or needing(bus, PROCESSORS))


def needing(bus: Bus, group: str, tell: Tell = lambda _line: None, work: str = "") -> Callable[[], None]:
    """A `check` that says what the group's `work` is if the wait lasts, and raises if the group is empty."""
    say = _telling(tell, f"the {group} to {work}")
    service = "decode" if group == DECODERS else "process"
    next_look = Deadline(1)
    absences = 0

    def check() -> None:
        nonlocal absences
        say()
        if not next_look.passed:
            return
        next_look.restart()
        absences = absences + 1 if has_members(bus, group) is False else 0
        if absences >= _ABSENT_LOOKS and not members(bus, group):  # which names a missing right
            raise SetupError(
                f"published data waits, but nothing works on it; run nsebus up, or nsebus {service}"
            )

    return check


def _telling(tell: Tell, awaited: str) -> Callable[[], None]:
    """A `check` that speaks once, when the wait has become long enough to wonder at."""
    silence = Deadline(_SILENT_SECONDS)
    unsaid = [f"waiting for {awaited}"]

    def check() -> None:
        if unsaid and silence.passed:
            tell(unsaid.pop())

    return check
