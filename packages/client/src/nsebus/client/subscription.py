"""The records of one or more topics as typed objects, one at a time."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Generic, Self, TypeVar, Unpack, overload

from confluent_kafka import Message

from nsebus.base.errors import DataError, SetupError
from nsebus.bus.reading import Partition
from nsebus.bus.strays import pass_over_message
from nsebus.client.decoding import record_decoder
from nsebus.client.group import GroupCursor
from nsebus.client.options import ALWAYS, Options, TopicOf, bus_of, check_options, selection_of
from nsebus.reader.cursor import Cursor, before, is_in_archive
from nsebus.reader.decoding import STRAY, ForeignSchemaError, describe_place
from nsebus.reader.plan import make_plans
from nsebus.reader.spelling import NameCheck
from nsebus.reader.stream import find_streams
from nsebus.reader.timeline import in_order

Record = TypeVar("Record")
A = TypeVar("A")
B = TypeVar("B")
C = TypeVar("C")
D = TypeVar("D")

POLL_SECONDS = 0.2
_COMMIT_SECONDS = 1


class Subscription(Generic[Record]):
    """An iterator for one thread. Use it in a `with` block, which commits and leaves the group at once."""

    def __init__(self, topic: str | Iterable[str], options: Options) -> None:
        selection = selection_of(options)
        streams = find_streams(bus_of(options), topic)
        self._decoders: dict[str | None, Callable[[bytes], Any]] = {
            stream.name: record_decoder(stream) for stream in streams
        }
        self._group = None
        group = options.get("group")
        if group and streams:
            self._group = GroupCursor(streams, selection, group, resumes=options.get("latest") != ALWAYS)
        self._cursor = in_order(self._group or Cursor(make_plans(streams, selection)))
        self._auto_commit = options.get("auto_commit", True) and self._group is not None
        if self._group and self._auto_commit:
            self._group.finished = lambda: self._cursor.positions
        self._options = options
        self._names = NameCheck(list(self._cursor.plans.values()), _warn)
        self._batch: list[Message] = []
        self._last: Message | None = None
        self._given = self._finished = 0
        self._committed_at = time.monotonic()
        self._closed = False
        self.caught_up = False
        """Whether all that was there at the start has been given."""
        if self._cursor.done:
            self._names.start(wait=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Record]:
        """A loop cannot go on after an error, so it passes over a stray record where `next` would raise."""
        return iter(partial(self._next, False), None)

    def __next__(self) -> Record:
        record = self._next(True)
        if record is None:
            raise StopIteration
        return record

    def poll(self, seconds: float) -> Record | None:
        """The next record, or None if none comes in that time."""
        deadline = time.monotonic() + seconds
        while (record := self.take()) is None and not self.ended:
            is_drained = self._is_drained()
            self.refill(min(POLL_SECONDS, max(0, deadline - time.monotonic())))
            if is_drained and time.monotonic() >= deadline:
                return self.take()
        return record

    @property
    def ended(self) -> bool:
        return self._closed or (self._is_drained() and self._cursor.done)

    @property
    def topic(self) -> str | None:
        """The topic, without its prefix, of the record or deletion that was given last."""
        return None if self._last is None else self._cursor.plans[str(self._last.topic())].stream.topic.name

    @property
    def key(self) -> str | None:
        """The key of the record or deletion that was given last, by which a sink can upsert and delete."""
        key = None if self._last is None else self._last.key()
        return None if key is None else key.decode(errors="replace")

    @property
    def positions(self) -> dict[Any, int]:
        """An offset for each partition. As a later `start`, it gives what this has not given.

        A partition is a number or, with several topics, a topic's full name and a number.
        """
        positions = self._positions(self._given)
        if is_in_archive(positions):
            raise SetupError("these records come from the archive, and have no offsets; resume from a time")
        return positions if len(self._decoders) > 1 else {number: at for (_, number), at in positions.items()}

    def commit(self) -> None:
        """Says that every record given so far, the last included, is finished with."""
        if self._group is None:
            raise SetupError("there is no group to commit for; subscribe with one")
        if self._closed:
            raise SetupError("the subscription is closed; commit within its with block")
        self._finished = self._given
        if self._is_drained():  # a full batch may have ended just before a transaction marker
            self._fetch(0)
        self._group.commit(self._positions(self._given))

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._names.stop()
            if self._auto_commit:
                self._commit_finished()
            self._cursor.close()

    def take(self, raises_on_stray: bool = True) -> Record | None:
        """The next record that has been fetched. It never waits for Kafka.

        It gives None after it has called back, and when it is time to `refill`.
        """
        while not self._closed:
            self._finished = self._given
            if self._given == len(self._batch):
                self._tell_if_caught_up()
                break
            if self._auto_commit and self._is_commit_due():
                break
            message = self._last = self._batch[self._given]
            value = message.value()
            if value is None:
                self._given += 1
                if self._call("on_delete", (message.key() or b"").decode(errors="replace")):
                    break
                continue
            try:
                record: Record = self._decoders[message.topic()](value)
            except STRAY as error:
                self._given = self._finished = self._given + 1  # or a group would meet it at every start
                if self._pass_over(message, error, raises_on_stray):
                    break
                continue
            except SetupError as error:
                self._given += 1
                raise SetupError(f"{describe_place(message)} cannot be read: {error}") from None
            self._given += 1
            return record
        return None

    def refill(self, seconds: float) -> None:
        """Commits if that is due, and fetches if `take` has nothing left."""
        if self._auto_commit and self._is_commit_due():
            self._commit_finished()
        if self._is_drained():
            self._fetch(seconds)
        if self._cursor.caught_up or self._cursor.done:
            self._names.start(wait=self._cursor.done)

    def _next(self, raises_on_stray: bool) -> Record | None:
        while (record := self.take(raises_on_stray)) is None:
            if self.ended:
                if self._auto_commit and not self._closed:  # for a caller with no `with` block
                    self._commit_finished()
                break
            self.refill(POLL_SECONDS)
        return record

    def _fetch(self, seconds: float) -> None:
        self._batch = self._cursor.fetch(seconds)
        self._given = 0
        self._finished = 0

    def _is_drained(self) -> bool:
        """Whether `take` has nothing left to give or to tell."""
        return self._given == len(self._batch) and not self._has_just_caught_up()

    def _has_just_caught_up(self) -> bool:
        return not self.caught_up and (self._cursor.caught_up or self._cursor.done)

    def _tell_if_caught_up(self) -> None:
        if self._has_just_caught_up():
            self.caught_up = True
            self._call("on_caught_up")

    def _pass_over(self, message: Message, error: DataError | ForeignSchemaError, raises: bool) -> bool:
        pass_over_message(message, error)
        error.args = (f"{describe_place(message)} is a stray record: {error}",)
        if raises and not self._options.get("on_stray"):
            raise error
        return self._call("on_stray", error)

    def _call(self, option: str, *arguments: object) -> bool:
        """Says whether there is such a callback."""
        callback: Any = self._options.get(option)
        if callback:
            callback(*arguments)
        return bool(callback)

    def _is_commit_due(self) -> bool:
        return time.monotonic() - self._committed_at > _COMMIT_SECONDS

    def _commit_finished(self) -> None:
        if self._group:
            self._group.commit(self._positions(self._finished))
        self._committed_at = time.monotonic()

    def _positions(self, passed: int) -> dict[Partition, int]:
        return before(self._cursor.positions, self._batch[passed:])


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=1)


@overload
def subscribe(topic: TopicOf[Record], **options: Unpack[Options]) -> Subscription[Record]: ...
@overload
def subscribe(topic: tuple[TopicOf[A], TopicOf[B]], **options: Unpack[Options]) -> Subscription[A | B]: ...
@overload
def subscribe(
    topic: tuple[TopicOf[A], TopicOf[B], TopicOf[C]], **options: Unpack[Options]
) -> Subscription[A | B | C]: ...
@overload
def subscribe(
    topic: tuple[TopicOf[A], TopicOf[B], TopicOf[C], TopicOf[D]], **options: Unpack[Options]
) -> Subscription[A | B | C | D]: ...
@overload
def subscribe(topic: Sequence[TopicOf[Record]], **options: Unpack[Options]) -> Subscription[Record]: ...
@overload
def subscribe(topic: str | Iterable[str], **options: Unpack[Options]) -> Subscription[Any]: ...
def subscribe(topic: str | Iterable[str], **options: Unpack[Options]) -> Subscription[Any]:
    """The committed records of one or more topics, live or from the past.

        with subscribe(topics.FO_QUOTE, symbols=["NIFTY"]) as quotes:
            for quote in quotes:
                print(quote.instrument, quote.last_price)

    Args:
        topic: A name from `topics`, the same as text, or a list or tuple of them.
        **options: Filters, a range, an order and a group. `Options` describes each.

    Returns:
        An iterator of named tuples, which is also a context manager.

    Raises:
        IncompleteError: A day in the range is not whole.
        UnavailableError: Kafka does not answer. Once it has begun, a live read outlasts an outage.
        SetupError: An option or a setting is wrong.
    """
    check_options(options)
    return Subscription(topic, options)
