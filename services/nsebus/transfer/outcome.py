"""What became of the raw records that one `ingest` published."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date

from nsebus.base.errors import Reason
from nsebus.bus.checkpoints import GENERATION_STRIDE, read_checkpoints
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import DEAD_LETTER
from nsebus.bus.reading import kept_ranges, read_ranges
from nsebus.bus.records import records_of
from nsebus.codec import spans
from nsebus.codec.spans import Span
from nsebus.decoder.ingests import IngestCounts
from nsebus.decoder.state import SourceState

_NAMED = 3


@dataclass
class IngestOutcome:
    counts: IngestCounts | None
    """None if the decoders no longer keep them, because many loads came since."""
    dead_letters: Counter[str] = field(default_factory=Counter)
    """By reason, without the conflicts."""
    dead_letter_dates: set[date] = field(default_factory=set)
    conflicts: list[str] = field(default_factory=list)
    """The first few explanations."""
    conflict_dates: set[date] = field(default_factory=set)


def dead_letters_end(bus: Bus) -> int:
    """Any dead letter of what is published from now on comes at this offset or later."""
    partition = bus.topic(DEAD_LETTER.name), 0
    return kept_ranges(bus, [partition])[partition].stop if partition[0] in bus.metadata().topics else 0


def read_outcome(
    bus: Bus, source: str, origin: str, offsets: list[Span], dead_letters_start: int
) -> IngestOutcome:
    """Call it once every shard is past the offsets. A receiver's records may lie between them."""
    # Every decoder counts every message, whichever shard publishes it, so one checkpoint tells all.
    outcome = IngestOutcome(
        SourceState.of(read_checkpoints(bus, [source], [0])[source].get(0)).ingests.get(origin)
    )
    kept = kept_ranges(bus, [(bus.topic(DEAD_LETTER.name), 0)])
    unread = {at: range(max(dead_letters_start, span.start), span.stop) for at, span in kept.items()}
    for _, letter in records_of(bus, DEAD_LETTER, read_ranges(bus, unread)):
        if letter["source"] != source or not spans.holds(offsets, letter["raw_offset"] % GENERATION_STRIDE):
            continue
        if letter["reason"] == Reason.CONFLICT:
            outcome.conflict_dates.add(letter["trade_date"])
            outcome.conflicts = [*outcome.conflicts, letter["explanation"]][:_NAMED]
        else:
            outcome.dead_letters[letter["reason"]] += 1
            outcome.dead_letter_dates.add(letter["trade_date"])
    return outcome


def summary(outcome: IngestOutcome, unit: str) -> str:
    """One line. `unit` is what the feed's repeats are told by: messages or files."""
    letters = f"Dead letters: {outcome.dead_letters.total()}"
    if outcome.dead_letters:
        letters += f" ({', '.join(f'{n} {reason}' for reason, n in outcome.dead_letters.most_common())})"
    counts = outcome.counts
    if not counts:
        return f"{letters}."
    fates = f"{counts.new} new, {counts.repeated} repeated, {counts.conflicting} conflicting"
    return f"{unit.capitalize()}: {fates}. {letters}."


def advice(outcome: IngestOutcome, source: str) -> Iterator[str]:
    """What a person should do next, if anything."""
    yield from outcome.conflicts
    counts = outcome.counts
    if counts and counts.repeated == counts.total > 0:
        yield (
            "all of it had been loaded before, so nothing was added; to decode a day's dead letters with "
            f"today's settings, run nsebus repair {source} --date DATE"
        )
    if outcome.dead_letter_dates:
        first, *others = sorted(outcome.dead_letter_dates)
        yield (
            "nsebus tail dead-letter --from start shows the dead letters; once their cause is put right, run "
            f"nsebus repair {source} --date {first}"
            + (f", and likewise for {', '.join(map(str, others))}" if others else "")
        )
    if len(outcome.conflict_dates) > 1:
        yield f"there are conflicts on {', '.join(map(str, sorted(outcome.conflict_dates)))}"
