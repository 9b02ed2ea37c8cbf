"""Chooses, from a seed, which batches and files come to harm."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from random import Random
from typing import NamedTuple

from nsebus.base.settings import Feed
from nsebus.simulator.corruption import corrupted
from nsebus.simulator.days.day import Event


class Fault(StrEnum):
    DROP = "drop"
    REPEAT = "repeat"
    REORDER = "reorder"
    CORRUPT = "corrupt"
    SILENCE = "silence"
    DISCONNECT = "disconnect"
    REFUSE = "refuse"
    SLOW = "slow"
    HALF_WRITTEN = "half-written"


DATA_FAULTS = frozenset({Fault.DROP, Fault.REPEAT, Fault.REORDER, Fault.CORRUPT})
"""These change what is sent. The others change how."""
_LOSING = frozenset({Fault.DROP, Fault.REORDER, Fault.CORRUPT, Fault.DISCONNECT})


@dataclass(frozen=True)
class Faults:
    counts: Mapping[Fault, int] = field(default_factory=dict)
    """How often each strikes a source in a day. Refusals are a server's first connections."""
    seed: int = 0
    seconds: float = 3
    """The real time that a silence lasts, and that a slow or half-written file takes."""


class Delivery(NamedTuple):
    event: Event
    """What the exchange meant to send."""
    sent: tuple[Event, ...]
    fault: Fault | None = None


def plan(
    feed: Feed, events: Sequence[Event], faults: Faults, possible: Collection[Fault], route: str = ""
) -> list[Delivery]:
    """Each `route` to the receiver, such as a multicast group, suffers differently."""
    random = Random(f"faults {faults.seed} {feed} {route} {events[0].at if events else 0}")
    victims = _victims(events, faults, possible, random)
    steps = []
    overtaken: dict[str | None, Event] = {}
    for position, event in enumerate(events):
        fault = victims.get(position)
        sent: tuple[Event, ...] = (event,)
        if fault in (Fault.DROP, Fault.REORDER):
            sent = ()
        elif fault is Fault.REPEAT:
            sent = (event, event)
        elif fault is Fault.CORRUPT:
            sent = (corrupted(feed, event, random),)
        if event.stream in overtaken:
            sent += (overtaken.pop(event.stream),)
        if fault is Fault.REORDER:
            overtaken[event.stream] = event
        steps.append(Delivery(event, sent, fault))
    return steps


def _victims(
    events: Sequence[Event], faults: Faults, possible: Collection[Fault], random: Random
) -> dict[int, Fault]:
    # Only a later number shows that one is missing, so what is last in its stream, or in none, is spared.
    lasts = {event.stream: position for position, event in enumerate(events)}
    victims: dict[int, Fault] = {}
    for fault in Fault:
        if fault in possible and fault is not Fault.REFUSE and (count := faults.counts.get(fault)):
            candidates = [
                position
                for position, event in enumerate(events)
                if position not in victims
                and (fault not in _LOSING or (event.stream and position != lasts[event.stream]))
            ]
            victims |= dict.fromkeys(random.sample(candidates, min(count, len(candidates))), fault)
    return victims
