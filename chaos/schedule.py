"""Which faults happen together, and when. It follows from the seed alone."""

from collections.abc import Collection, Iterator, Sequence
from enum import StrEnum
from itertools import count
from random import Random
from typing import NamedTuple

from nsebus.base.settings import Feed


class FaultKind(StrEnum):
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
    STRAY_RAW = "stray records on raw topics"
    STRAY_DECODED = "stray records on decoded topics"
    STRAY_DERIVED = "stray records on derived topics"
    STRAY_INTERNAL = "stray records on internal topics"
    ABORT_QUOTE = "abort a forged quote"
    KILL_LEADER = "kill a raw topic's leader"
    KILL_BROKERS = "kill every broker"
    KILL_EVERYTHING = "kill everything at once"
    CUT_KAFKA = "cut the workers off Kafka"
    SLOW_LINK = "slow the link to Kafka"
    FILL_GAPS = "load a day with gaps, then fill them"
    RETRACT_DAY = "load a wrong day, then retract it"
    REPAIR_DAY = "load a damaged day, then repair it"


def _between(first: FaultKind, last: FaultKind) -> tuple[FaultKind, ...]:
    kinds = tuple(FaultKind)
    return kinds[kinds.index(first) : kinds.index(last) + 1]


RECEIVER_FAULTS = _between(FaultKind.KILL_RECEIVER, FaultKind.FILL_DISK)
DECODER_FAULTS = _between(FaultKind.KILL_DECODER, FaultKind.REMOVE_DECODER)
PROCESSOR_FAULTS = _between(FaultKind.KILL_PROCESSOR, FaultKind.REMOVE_PROCESSOR)
TOPIC_FAULTS = _between(FaultKind.STRAY_RAW, FaultKind.ABORT_QUOTE)
KAFKA_FAULTS = _between(FaultKind.KILL_LEADER, FaultKind.SLOW_LINK)
LOADING_FAULTS = _between(FaultKind.FILL_GAPS, FaultKind.REPAIR_DAY)
_ADDED_BY = {
    FaultKind.REMOVE_DECODER: FaultKind.ADD_DECODER,
    FaultKind.REMOVE_PROCESSOR: FaultKind.ADD_PROCESSOR,
}

RECEIVERS: tuple[Feed, ...] = ("fo", "fo", "corporate-v1", "corporate-v2", "snapshot", "stockwise")
"""Each one's feed. FO cannot be sent again, so it has a second receiver, as it would in production."""
LOADED_FEEDS: tuple[Feed, ...] = ("fo", "snapshot", "stockwise", "corporate-v1")
_MULTICAST = RECEIVERS.index("corporate-v2")
_RECEIVERS_A_ROUND = 3

SHORTEST_PAUSE, LONGEST_PAUSE = 7, 12
"""Past the 6 s session, and on either side of a decoder's 10 s transaction timeout."""
_LATEST_START = 2


class Fault(NamedTuple):
    kind: FaultKind
    target: int = 0
    """A place in RECEIVERS or in LOADED_FEEDS, for the kinds that have one."""
    delay: float = 0
    """Seconds into its round."""
    pick: int = 0
    """Makes any other choice, such as which decoder."""
    seconds: float = SHORTEST_PAUSE
    """How long a pause lasts."""

    def __str__(self) -> str:
        feeds = (
            RECEIVERS if self.kind in RECEIVER_FAULTS else LOADED_FEEDS if self.kind in LOADING_FAULTS else ()
        )
        return f"{self.kind} ({feeds[self.target]})" if feeds else self.kind


Round = Sequence[Fault]


def spares_kafka(round_: Round) -> bool:
    """Only then do the targets for stopping and for failover apply."""
    return not any(fault.kind in KAFKA_FAULTS for fault in round_)


def schedule(seed: int, faults: int, *, brokers: int = 3, repair: bool = False) -> list[Round]:
    rounds: list[Round] = []
    endless = _rounds(Random(f"chaos {seed} {brokers}"), brokers, repair)
    while (wanted := faults - sum(map(len, rounds))) > 0:
        rounds.append(next(endless)[:wanted])
    return rounds


def _rounds(random: Random, brokers: int, repair: bool) -> Iterator[Round]:
    """No two faults of a round want the same process. Every second round has a Kafka fault."""
    possible = [kind for kind in KAFKA_FAULTS if brokers > 1 or kind is not FaultKind.KILL_LEADER]
    kafka, *others = (
        _Deck(map(Fault, kinds), random)
        for kinds in (possible, DECODER_FAULTS, PROCESSOR_FAULTS, TOPIC_FAULTS)
    )
    if repair:
        others.append(_Deck(_aimed(LOADING_FAULTS, LOADED_FEEDS), random))
    impossible = Fault(FaultKind.CUT_EXCHANGE, _MULTICAST)
    receivers = _Deck((each for each in _aimed(RECEIVER_FAULTS, RECEIVERS) if each != impossible), random)
    for number in count():
        at_receivers: list[Fault] = []
        for _ in range(_RECEIVERS_A_ROUND):
            at_receivers.append(receivers.deal(busy=[each.target for each in at_receivers]))
        dealt = [deck.deal() for deck in ([kafka, *others] if number % 2 else others)]
        yield [_timed(fault, random) for fault in (*dealt, *at_receivers)]


def _aimed(kinds: Sequence[FaultKind], targets: Sequence[Feed]) -> Iterator[Fault]:
    return (Fault(kind, target) for kind in kinds for target in range(len(targets)))


def _timed(fault: Fault, random: Random) -> Fault:
    delay, seconds = random.uniform(0, _LATEST_START), random.uniform(SHORTEST_PAUSE, LONGEST_PAUSE)
    return fault._replace(delay=delay, pick=random.randrange(60), seconds=seconds)


class _Deck:
    """Faults in a shuffled order. Each is dealt once before the deck is shuffled again."""

    def __init__(self, faults: Iterator[Fault], random: Random) -> None:
        self._faults, self._random = list(faults), random
        self._left: list[Fault] = []

    def deal(self, busy: Collection[int] = ()) -> Fault:
        """A worker is added before one is removed, and a busy target's faults wait."""
        while True:
            waiting = {fault.kind for fault in self._left}
            for fault in self._left:
                if fault.target not in busy and _ADDED_BY.get(fault.kind) not in waiting:
                    self._left.remove(fault)
                    return fault
            self._left += self._random.sample(self._faults, len(self._faults))
