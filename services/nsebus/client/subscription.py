"""A topic's records as typed objects, one at a time."""

import time
from contextlib import suppress
from typing import Any, Generic, Self, TypeVar, Unpack, cast, overload

from confluent_kafka import Message

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.bus.reader.cursor import Cursor
from nsebus.bus.reader.decoding import decoder
from nsebus.bus.reader.plan import make_plan
from nsebus.bus.reader.stream import find_stream
from nsebus.client.group import GroupCursor
from nsebus.client.options import Options, TopicOf, bus_of, check_options, selection_of
from nsebus.client.records import CLASSES
from nsebus.codec.rows import RowReader

Record = TypeVar("Record")

POLL_SECONDS = 0.2
_COMMIT_SECONDS = 1


class Subscription(Generic[Record]):
    """An iterator for one thread. Use it in a `with` block, which commits and leaves the group at once."""

    def __init__(self, topic: str, options: Options) -> None:
        stream, selection = find_stream(bus_of(options), topic), selection_of(options)
        if stream.schema is None:
            raise SetupError(f"{stream.name} holds NSE's bytes; subscribe to a decoded topic, or use export")
        made, classes = CLASSES[stream.topic.schema_name]
        self._decode = decoder(
            stream, lambda schema: RowReader(schema, made._fields, False, row_class=made, classes=classes)
        )
        group, auto_commit = options.get("group"), options.get("auto_commit", True)
        self._group = GroupCursor(stream, selection, group, auto_commit=auto_commit) if group else None
        self._cursor = self._group or Cursor(make_plan(stream, selection))
        self._auto_commit = auto_commit and self._group is not None
        self._on_delete = options.get("on_delete")
        self._batch: list[Message] = []
        self._given = self._finished = 0
        self._committed_at = time.monotonic()
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Record:
        while (record := self.take()) is None:
            if self.ended:
                if self._auto_commit and not self._closed:  # for a caller with no `with` block
                    self._commit_finished()
                raise StopIteration
            self.refill(POLL_SECONDS)
        return record

    def poll(self, seconds: float) -> Record | None:
        """The next record, or None if none comes in that time."""
        deadline = time.monotonic() + seconds
        while (record := self.take()) is None and not self.ended:
            self.refill(min(POLL_SECONDS, max(0, deadline - time.monotonic())))
            if time.monotonic() >= deadline:
                return self.take()
        return record

    @property
    def ended(self) -> bool:
        return self._closed or (self._given == len(self._batch) and self._cursor.done)

    @property
    def positions(self) -> dict[int, int]:
        """An offset for each partition. As a later `start`, it gives what this has not given."""
        return self._positions(self._given)

    def commit(self) -> None:
        """Says that every record given so far, the last included, is finished with."""
        if self._group is None:
            raise SetupError("there is no group to commit for; subscribe with one")
        if self._closed:
            raise SetupError("the subscription is closed; commit within its with block")
        self._finished = self._given
        if self._given == len(self._batch):  # a full batch may have ended just before a transaction marker
            self._batch, self._given, self._finished = self._cursor.fetch(0), 0, 0
        self._group.commit(self.positions)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            if self._auto_commit:
                self._commit_finished()
            self._cursor.close()

    def take(self) -> Record | None:
        """The next record that has been fetched, unless it is time to `refill`. It never waits for Kafka."""
        while not self._closed:
            self._finished = self._given
            if self._given == len(self._batch) or self._is_commit_due():
                break
            message = self._batch[self._given]
            self._given += 1
            if (value := message.value()) is not None:
                return cast(Record, self._decode(value))
            if self._on_delete:
                self._on_delete((message.key() or b"").decode(errors="replace"))
        return None

    def refill(self, seconds: float) -> None:
        """Commits if that is due, and fetches if `take` has nothing left."""
        if self._is_commit_due():
            self._commit_finished()
        if self._given == len(self._batch):
            self._batch, self._given, self._finished = self._cursor.fetch(seconds), 0, 0

    def _is_commit_due(self) -> bool:
        return self._auto_commit and time.monotonic() - self._committed_at > _COMMIT_SECONDS

    def _commit_finished(self) -> None:
        if self._group:
            with suppress(UnavailableError):  # the next commit covers it, or the records come again
                self._group.commit(self._positions(self._finished))
        self._committed_at = time.monotonic()

    def _positions(self, passed: int) -> dict[int, int]:
        waiting = {
            message.partition() or 0: message.offset() or 0 for message in reversed(self._batch[passed:])
        }
        return self._cursor.positions | waiting


@overload
def subscribe(topic: TopicOf[Record], **options: Unpack[Options]) -> Subscription[Record]: ...
@overload
def subscribe(topic: str, **options: Unpack[Options]) -> Subscription[Any]: ...
def subscribe(topic: str, **options: Unpack[Options]) -> Subscription[Any]:
    """Reads a topic's committed records. `Options` says what may be asked for."""
    check_options(options)
    return Subscription(topic, options)
