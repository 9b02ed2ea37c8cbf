"""Reads from Kafka what the archive's files lack."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from confluent_kafka import Message

from nsebus.bus.archive.changes import Changes
from nsebus.bus.archive.columns import Columns
from nsebus.bus.archive.formats import SourceDay
from nsebus.bus.archive.merging import KafkaState
from nsebus.bus.reader.cursor import Cursor
from nsebus.bus.reader.decoding import row_decoder
from nsebus.bus.reader.plan import ReadPlan, make_plan
from nsebus.bus.reader.selection import Selection
from nsebus.bus.reader.stream import TopicStream
from nsebus.bus.reading import topic_ids
from nsebus.bus.retractions import Retractions, read_retractions


class TopicRead:
    """One read of a topic, up to the end that it had when this was made."""

    def __init__(self, stream: TopicStream, columns: Columns, selection: Selection) -> None:
        self._stream, bus, name = stream, stream.bus, stream.topic.name
        self.plan: ReadPlan = make_plan(stream, replace(selection, withdrawn=True))
        # After the end is fixed, so that no record is read whose day's retraction is not known.
        retractions = read_retractions(bus, stream.prefix) if not stream.is_own else Retractions()
        withdrawals = (
            read_retractions(bus, stream.prefix, republished=False) if retractions.last else retractions
        )
        if stream.can_be_withdrawn:
            self.plan.retractions = retractions
        self.state = KafkaState(
            columns, topic_ids(bus, [name]).get(name, ""), self.plan.kept, retractions, withdrawals
        )

    def changes(
        self,
        starts: Mapping[int, int],
        starts_of: Callable[[SourceDay], dict[int, int] | None],
        progress: Callable[[], None] = lambda: None,
    ) -> Changes:
        changes = Changes(self.state.columns, lambda names: row_decoder(self._stream, names, native=True))
        self.plan.starts = {number: max(at, starts[number]) for number, at in self.plan.starts.items()}
        if any(at < self.plan.kept[number].stop for number, at in self.plan.starts.items()):
            changes.add(self._messages(progress), starts_of)
        return changes

    def _messages(self, progress: Callable[[], None]) -> Iterator[Message]:
        has_versions = self.state.columns.has_versions
        with Cursor(self.plan) as cursor:
            for batch in cursor.batches():
                yield from batch if has_versions else (each for each in batch if each.value() is not None)
                progress()
