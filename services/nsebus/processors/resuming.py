"""Where a shard takes up an input topic, given what it saved and what Kafka now holds. Pure."""

from enum import Enum, auto

from nsebus.bus.progress import Progress


class InputChange(Enum):
    """Why a shard cannot simply read on from its saved position."""

    REMADE = auto()
    """The topic was deleted and made again."""
    NOTHING_LOST = auto()
    """Its start has moved, but over nothing that the shard needs."""
    UNSAVED = auto()
    """Records have expired that were processed, but whose effect is not in the saved state."""
    UNPROCESSED = auto()
    """Records have expired that were never processed."""


def examine(
    topic: str, saved_at: int | None, said: Progress, topic_id: str, kept: range
) -> InputChange | None:
    """`saved_at` is None for a topic that became an input after the state was saved."""
    published_at = said.positions.get(topic, 0)
    if said.topic_ids.get(topic, topic_id) != topic_id or max(saved_at or 0, published_at) > kept.stop:
        return InputChange.REMADE
    if (saved_at or 0) >= kept.start:
        return None
    if saved_at is None:
        return InputChange.NOTHING_LOST
    if published_at < kept.start:
        return InputChange.UNPROCESSED
    has_rows = any(offset >= saved_at for offset in said.applied.get(topic, {}).values())
    return InputChange.UNSAVED if has_rows else InputChange.NOTHING_LOST
