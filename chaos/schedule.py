"""Which faults strike together, and when. It follows from the seed alone."""

from collections.abc import Sequence
from enum import StrEnum
from random import Random
from typing import NamedTuple


class Fault(StrEnum):
    KILL_RECEIVER = "kill a receiver"
    PAUSE_RECEIVER = "pause a receiver"
    STOP_RECEIVER = "stop a receiver"
    CUT_EXCHANGE = "cut a receiver off the exchange"
    TEAR_SPOOL = "tear a spool's tail"
    FILL_DISK = "fill a spool's disk"
    KILL_DECODER = "kill a decoder"
    PAUSE_DECODER = "pause a decoder"
    STOP_DECODER = "stop a decoder"
    ADD_DECODER = "add a decoder"
    REMOVE_DECODER = "remove a decoder"
    KILL_PROCESSOR = "kill a processor"
    PAUSE_PROCESSOR = "pause a processor"
    STOP_PROCESSOR = "stop a processor"
    ADD_PROCESSOR = "add a processor"
    REMOVE_PROCESSOR = "remove a processor"
    ABORT_QUOTE = "abort a forged quote"
    KILL_LEADER = "kill the raw topic's leader"
    KILL_BROKERS = "kill every broker"
    CUT_KAFKA = "cut the workers off Kafka"


def _named(*endings: str) -> tuple[Fault, ...]:
    return tuple(fault for fault in Fault if fault.name.endswith(endings))


KAFKA_FAULTS = _named("LEADER", "BROKERS", "KAFKA")
SERVICE_FAULTS = (
    _named("RECEIVER", "EXCHANGE", "SPOOL", "DISK"),
    _named("DECODER"),
    _named("PROCESSOR", "QUOTE"),
)
"""A round has one of each group, so no two of its faults want the same process."""
TIMED = frozenset({Fault.KILL_DECODER, Fault.STOP_RECEIVER, Fault.STOP_DECODER, Fault.STOP_PROCESSOR})
_ADDED_BY = {Fault.REMOVE_DECODER: Fault.ADD_DECODER, Fault.REMOVE_PROCESSOR: Fault.ADD_PROCESSOR}

SHORTEST_PAUSE, LONGEST_PAUSE = 7, 13
"""Past the 6 s session, and on either side of a decoder's 10 s transaction timeout."""
_LATEST_START = 2


class Blow(NamedTuple):
    fault: Fault
    delay: float = 0
    """Seconds into its round."""
    pick: int = 0
    """Chooses among the processes that it could strike."""
    seconds: float = SHORTEST_PAUSE
    """How long a pause lasts."""


Round = Sequence[Blow]


def is_calm(round_: Round) -> bool:
    """Whether Kafka is left alone. Only then do the targets for stopping and failover apply."""
    return not any(blow.fault in KAFKA_FAULTS for blow in round_)


class _Deck:
    """Deals each of its faults once before any comes again."""

    def __init__(self, faults: Sequence[Fault], random: Random) -> None:
        self._faults, self._random = faults, random
        self._left: list[Fault] = []

    def deal(self, withheld: set[Fault]) -> Fault | None:
        self._left = self._left or self._random.sample(self._faults, len(self._faults))
        for fault in self._left:
            if fault not in withheld and _ADDED_BY.get(fault) not in self._left:
                self._left.remove(fault)
                return fault
        return None


def schedule(seed: int, faults: int) -> list[Round]:
    """Every second round also strikes Kafka. The first of each timed fault waits for a calm one."""
    random = Random(f"chaos {seed}")
    kafka, *services = (_Deck(group, random) for group in (KAFKA_FAULTS, *SERVICE_FAULTS))
    rounds: list[Round] = []
    untimed = set(TIMED)
    while (wanted := faults - sum(map(len, rounds))) > 0:
        decks, withheld = ([kafka, *services], untimed) if len(rounds) % 2 else (services, set())
        dealt = [fault for deck in decks if (fault := deck.deal(withheld))][:wanted]
        untimed -= set(dealt)
        rounds.append([_blow(fault, random) for fault in dealt])
    return rounds


def _blow(fault: Fault, random: Random) -> Blow:
    delay, seconds = random.uniform(0, _LATEST_START), random.uniform(SHORTEST_PAUSE, LONGEST_PAUSE)
    return Blow(fault, delay, random.randrange(60), seconds)
