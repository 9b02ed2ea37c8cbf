"""Where a worker takes up a source, given its checkpoints and what the raw topic now holds. Pure."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import NamedTuple

from nsebus.bus.checkpoints import Checkpoint, Position
from nsebus.decoder.state import SourceState

NEVER_DECODED = Checkpoint(Position(), SourceState().dump())
SKIP_EXPIRED = "to accept the loss, run nsebus decode --skip-expired"


class RawTopic(NamedTuple):
    """A source's raw topic as it is now."""

    name: str
    id: str
    kept: range


class Resumption(NamedTuple):
    """How a worker goes on with a source."""

    start: Checkpoint
    """Where to read from."""
    state: SourceState
    shard: int
    """Whose state that is."""
    saved: dict[int, Checkpoint]
    """By shard, where to publish from."""
    notes: list[str]
    """What was found that an operator should know."""
    is_blocked: bool = False


def resume(
    topic: RawTopic,
    own: Mapping[int, Checkpoint],
    read_all: Callable[[], Collection[Checkpoint]],
    *,
    skip_expired: bool,
) -> Resumption:
    """`read_all` gives every shard's checkpoint. It is called only when workers must agree on something."""
    first = topic.kept.start
    notes = []
    if any(_is_of_another_topic(each, topic) for each in own.values()):
        notes.append(f"{topic.name} was deleted and made again, so it is decoded from its start")
        anew = _at_start_of_new_topic(read_all(), topic)
        own = {shard: anew if _is_of_another_topic(each, topic) else each for shard, each in own.items()}
    earliest = min(each.position.offset for each in own.values())
    skipped_to = max(first * skip_expired, *(each.skipped_to for each in own.values()))
    if earliest < first or any(each.waiting for each in own.values()):
        accepted = (each.skipped_to for each in read_all() if each.topic_id == topic.id)
        skipped_to = max(skipped_to, *accepted, 0)
    generation = max(each.generation for each in own.values())
    own = {
        n: c._replace(topic_id=topic.id, generation=generation, skipped_to=skipped_to) for n, c in own.items()
    }
    shard = min(own, key=lambda shard: (own[shard].position, not own[shard].state))
    start = own[shard]
    state = _state_of(own[shard])
    if earliest < first:
        lost = f"offsets {earliest} to {first - 1} of {topic.name} expired undecoded"
        if skipped_to < first:
            start = start._replace(waiting=f"{lost}; {SKIP_EXPIRED}")
            return Resumption(start, state or SourceState(), shard, own, notes, is_blocked=True)
        notes.append(lost)
        start = start._replace(position=Position(first), waiting=None)
        own = {n: start if each.position.offset < first else each for n, each in own.items()}
    if state is None:
        notes.append(f"{topic.name} is read from its start, to find again which messages have been published")
        start = start._replace(position=Position(first))
        state = SourceState()
    state.forget_before(min(skipped_to, first))
    return Resumption(start, state, shard, own, notes)


def _is_of_another_topic(checkpoint: Checkpoint, topic: RawTopic) -> bool:
    return checkpoint.topic_id not in ("", topic.id) or checkpoint.position.offset > topic.kept.stop


def _at_start_of_new_topic(every: Collection[Checkpoint], topic: RawTopic) -> Checkpoint:
    """The numbers seen are kept, so that a day which is loaded again is not published twice."""
    former = [each for each in every if _is_of_another_topic(each, topic)]
    furthest = max(former, key=lambda each: (each.generation, each.position), default=NEVER_DECODED)
    state = _state_of(furthest) or SourceState()
    state.forget_raw_topic()
    begun = (each.generation for each in every if each not in former)
    return Checkpoint(Position(), state.dump(), generation=max(furthest.generation + 1, *begun, 0))


def _state_of(checkpoint: Checkpoint) -> SourceState | None:
    with suppress(ValueError):
        return SourceState.load(checkpoint.state)
    return None
