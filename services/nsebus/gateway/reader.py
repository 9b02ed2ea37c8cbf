"""The thread that reads one topic from Kafka, for every request and socket."""

import asyncio
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from datetime import time
from functools import partial
from typing import TypeVar

import structlog
from confluent_kafka import KafkaException, Message

from nsebus.base.clock import DAY, ist_micros, now, to_date, to_days, trade_date_at
from nsebus.base.errors import IncompleteError, NsebusError, SetupError
from nsebus.base.waiting import Deadline
from nsebus.bus.catalogue import is_dated, is_table
from nsebus.bus.reading import Partition, published_since, topic_ids
from nsebus.gateway.bars import TodaysBars
from nsebus.gateway.records import Record
from nsebus.gateway.tables import Store
from nsebus.gateway.topic import ServedTopic
from nsebus.reader.cursor import Cursor
from nsebus.reader.days import DayCatalogue
from nsebus.reader.plan import ReadPlan, make_plan
from nsebus.reader.selection import END, START, Selection
from nsebus.reader.stream import find_stream
from nsebus.runtime import metrics

log = structlog.get_logger(__name__)

T = TypeVar("T")
_POLL_SECONDS = 0.25
_LONGEST_PAUSE = 16
_JUDGE_SECONDS = 5
_LONG_BATCH_SECONDS = 0.03
# A waiting fetch returns as soon as there is a record, so a long wait only spares an idle broker.
_OPTIONS = {"fetch.wait.max.ms": 500}


class _Stopped(Exception):
    """The reader has been told to stop."""


class TopicReader(threading.Thread):
    """It hands each batch to the event loop and waits, so nothing piles up between the two."""

    def __init__(self, topic: ServedTopic, make_store: Callable[[], Store] | None, *, is_live: bool) -> None:
        """With `is_live` it starts at the topic's end."""
        super().__init__(name=topic.stream.name, daemon=True)
        self.topic = topic
        self.stopping = threading.Event()
        self.partitions: list[Partition] = []
        """Those that are being read."""
        self.goal: tuple[Mapping[Partition, int], int] | None = None
        """Kafka's end offsets and when they were asked for. It is cleared when they have been reached."""
        self.topic_id: str | None = None
        """Kafka's id of the topic that is being read. Clearing it says that this topic is gone."""
        self._make_store = make_store
        self._stream = topic.stream
        self._next_judgement = Deadline(0)
        self._selection = Selection(END if is_live else START, None, withdrawn=True, kafka_only=True)
        self._loop = asyncio.get_running_loop()
        self._pause = 1
        self._count_read = metrics.GATEWAY_READ.labels(topic.stream.topic.name).inc

    def run(self) -> None:
        with suppress(_Stopped):
            while not self.stopping.is_set():
                try:
                    self._read()
                except _Stopped:
                    raise
                except Exception as error:
                    self._report(error)
                    self.stopping.wait(self._pause)
                    self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _read(self) -> None:
        began = now()
        with Cursor(self._plan(), _OPTIONS) as cursor:
            self._begin(self._make_store() if self._make_store else None, cursor.positions)
            while True:
                self._turn(cursor, began)

    def _plan(self) -> ReadPlan:
        stream = find_stream(self.topic.stream.bus, self.topic.stream.name)
        self.topic_id = topic_ids(stream.bus, [stream.topic.name]).get(stream.topic.name)
        self._stream = stream
        self.topic.days_elsewhere = None
        self._next_judgement = Deadline(0)
        return make_plan(stream, self._selection)

    def _judge(self) -> None:
        """Asks the catalogue what the store lacks. If the archive does not answer, it asks again later."""
        stream = self._stream
        self._next_judgement = Deadline(_JUDGE_SECONDS)
        try:
            catalogue = DayCatalogue.of(stream.bus)
            if is_table(stream.topic):
                catalogue.check_restored(stream.topic.name)
            plans = catalogue.topic(stream).plans() if is_dated(stream.topic) else []
        except IncompleteError as error:
            self.topic.loss = str(error)
        except (NsebusError, KafkaException) as error:
            log.warning(f"cannot tell whether Kafka has all of {stream.name}: {error}")
        else:
            self.topic.loss = None
            self.topic.days_elsewhere = {plan.day for plan in plans if plan.lack or not plan.is_in_kafka}

    def _begin(self, store: Store | None, positions: Mapping[Partition, int]) -> None:
        self._on_loop(partial(self.topic.begin, store, self.topic_id or "", _in_order(positions)))

    def _turn(self, cursor: Cursor, began: int) -> None:
        if self.stopping.is_set():
            raise _Stopped
        if self.topic_id is None:  # a consumer can take minutes to notice
            raise SetupError("it has been deleted; run nsebus topics")
        if self.topic.store is not None and self.topic.days_elsewhere is None and self._next_judgement.passed:
            self._judge()
        messages = cursor.fetch(_POLL_SECONDS)
        if messages:  # a longer batch puts more records in each frame
            messages = messages + cursor.fetch(0) + cursor.fetch(0)
        offsets = _in_order(cursor.positions)
        if messages or offsets != self.topic.offsets:  # a transaction's marker moves them too
            self._count_read(len(messages))
            quick = Deadline(_LONG_BATCH_SECONDS)
            self._take(messages, offsets)
            if quick.passed and self.topic.fanout.outboxes:
                self.stopping.wait(_LONG_BATCH_SECONDS / 2)  # a request needs several passes of the loop
        if cursor.caught_up and not self.topic.is_caught_up and self._is_whole():
            self.partitions = list(cursor.positions)
            self.goal = None
            self._pause = 1
            self._on_loop(partial(self.topic.catch_up, began))
        if self.goal and cursor.has_reached(self.goal[0]):
            self.topic.level_at = max(self.topic.level_at, self.goal[1])
            self.goal = None

    def _take(self, messages: list[Message], offsets: tuple[int, ...]) -> None:
        self._on_loop(partial(self.topic.apply, self.topic.codec.records(messages), offsets))

    def _is_whole(self) -> bool:
        return True

    def _report(self, error: Exception) -> None:
        self.partitions = []
        is_expected = isinstance(error, NsebusError | KafkaException)
        problem = f"the gateway cannot read {self.name}: {error if is_expected else 'see its log'}"
        if problem != self.topic.problem:
            log.warning(problem, exc_info=not is_expected)
        self._on_loop(partial(self.topic.fail, problem, has_settled=isinstance(error, SetupError)))

    def _on_loop(self, work: Callable[[], T]) -> T:
        done: Future[T] = Future()

        def run() -> None:
            try:
                # After the sockets that it woke have sent. Each send would lose the interpreter lock to us.
                self._loop.call_soon(done.set_result, work())
            except Exception as error:
                done.set_exception(error)

        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(run)
        while not self.stopping.is_set():
            with suppress(TimeoutError):
                return done.result(_POLL_SECONDS)
        raise _Stopped


class BarsReader(TopicReader):
    """It passes over the weeks of bars before today's, and reads again when today has been retracted."""

    def __init__(self, topic: ServedTopic, limit: int, first_date: Callable[[], int | None]) -> None:
        """`first_date` gives the earliest date that is some source's today, or None if that is not known."""
        super().__init__(topic, None, is_live=False)
        self._limit = limit
        self._first_date = first_date
        self._bars = TodaysBars(limit)
        self._told: Mapping[Partition, int] = {}
        """How far the sockets had been told when this read began."""
        self._emptied: set[tuple[str, int]] = set()
        """The sources and dates that had no bar left at those offsets."""
        self._refilled: set[tuple[str | None, int]] = set()
        """Those of them that have been loaded again since."""

    def _read(self) -> None:
        self._told = {}
        self._emptied = set()
        while True:
            began = now()
            plan = self._plan()
            self._refilled = set()
            self._bars = TodaysBars(self._limit, self._skip_earlier(plan))
            with Cursor(plan, _OPTIONS) as cursor:
                self._begin(self._bars, self._told or cursor.positions)
                while not (cursor.caught_up and self._bars.emptied()):
                    self._turn(cursor, began)
                self._told = cursor.positions
                self._emptied = self._emptied - self._refilled | self._bars.emptied()

    def _skip_earlier(self, plan: ReadPlan) -> int:
        """Gives the first date whose bars the plan still has whole. None is published before its eve."""
        first = self._on_loop(self._first_date)
        if first is None:
            return 0
        first = min(first, to_days(trade_date_at(now())))  # a wrong date may lie in the future
        eve = ist_micros(to_date(first), time()) - DAY
        kept = {(plan.stream.name, number): span for number, span in plan.kept.items()}
        starts = {at: span.start for at, span in published_since(plan.stream.bus, kept, eve).items()}
        if all(starts[at] <= span.start for at, span in kept.items()):
            return 0
        plan.starts = {at[1]: min(start, self._told.get(at, start)) for at, start in starts.items()}
        return first

    def _take(self, messages: list[Message], offsets: tuple[int, ...]) -> None:
        name = self.topic.stream.name
        again: list[Record] = []
        news: list[Record] = []
        for record in self.topic.codec.records(messages):
            if record.offset >= self._told.get((name, record.partition), 0):
                news.append(record)
            elif (record.source, record.trade_date) not in self._emptied:
                again.append(record)
        if again:
            self._on_loop(partial(self.topic.apply, again, offsets, is_news=False))
        if self._emptied:
            self._refilled |= {(each.source, each.trade_date) for each in news}
        self._on_loop(partial(self.topic.apply, news, offsets))

    def _is_whole(self) -> bool:
        return not self._bars.emptied()


def _in_order(positions: Mapping[Partition, int]) -> tuple[int, ...]:
    return tuple(positions[partition] for partition in sorted(positions))
