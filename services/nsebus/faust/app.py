"""A Faust app that reads nsebus's topics and writes topics of its own."""

import asyncio
import re
import sys
from collections.abc import AsyncIterator
from contextlib import closing
from functools import cached_property
from typing import Any, ClassVar, NoReturn, cast

from confluent_kafka import OFFSET_BEGINNING, TopicPartition
from mode.utils.queues import FlowControlEvent

import faust
from faust.exceptions import Skip
from faust.types import ProcessingGuarantee
from nsebus.base.addresses import Addresses
from nsebus.base.clock import to_days
from nsebus.base.errors import NsebusError, SetupError
from nsebus.base.settings import Settings, load_settings
from nsebus.base.settings.root import home
from nsebus.bus.catalogue import RAW, catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import RETRACTIONS
from nsebus.bus.records import records_of
from nsebus.bus.retractions import Retractions, read_retractions
from nsebus.core.manifest import check_manifest
from nsebus.faust.connection import faust_options
from nsebus.faust.topics import AvroTopic, SinkSchema, SourceSchema
from nsebus.faust.transport import Producer, Transport

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]*(\.[A-Za-z0-9][A-Za-z0-9_-]*)*")
_LONGEST_NAME = 100
_SERVICES_GROUPS = ("decoders", "processors", "reader")
_NSEBUS_TOPICS = re.compile(rf"({re.escape(RAW)}|internal\.).*|bars\.\d+[dm]")
_WATCH_SECONDS = 0.02


class _Worker(faust.Worker):
    def __init__(self, app: "App", *services: Any, **options: Any) -> None:
        if not app.wants_web and "--with-web" not in sys.argv:
            app.conf.web_enabled = False  # Faust's command line has turned it on
        super().__init__(app, *services, **options)


class _FlowControl(FlowControlEvent):
    def resume(self) -> None:
        """Resuming empties the agents' queues. Faust does it twice after a table's recovery, and loses the
        records that came in between."""
        if not self.is_active():
            super().resume()


class _Stream(faust.Stream[Any]):
    _iterators: ClassVar[dict[asyncio.Task[Any], AsyncIterator[Any]]] = {}

    def __aiter__(self) -> AsyncIterator[Any]:
        """Faust acknowledges the record in hand once the loop's iterator is dropped. An agent that is failing
        may still be in a `finally` then, so the iterator is kept until the agent's task has ended."""
        task: Any = asyncio.current_task()
        if task not in self._iterators:
            task.add_done_callback(self._iterators.pop)
        self._iterators[task] = super().__aiter__()
        return self._iterators[task]

    async def _format_key(self, key: Any, value: Any) -> str:
        """Faust's own skips a record for which the key of a `group_by` raises."""
        try:
            return await super()._format_key(key, value)
        except Skip as skipped:
            raise skipped.__cause__ or skipped from None


class App(faust.App):
    """A `faust.App` with its cluster, security and prefix from nsebus's settings.

    Nothing connects until it starts. An exception in an agent ends the worker, with its record uncommitted.

    Args:
        name: Its consumer group is `PREFIX.name`.
        settings: By default, those of the command line.
        partial: Go on from the oldest record if input has expired unread. Otherwise the worker ends with
            `IncompleteError`.
        **options: Faust's own.

    Raises:
        SetupError: The name cannot be used, or an option is wrong.

    Example:
        app = App("moves")

        @app.agent(app.source("fo.quote"))
        async def watch(quotes):
            async for quote in quotes:
                print(quote.last_price)

        app.main()
    """

    def __init__(
        self, name: str, *, settings: Settings | None = None, partial: bool = False, **options: Any
    ) -> None:
        settings = settings or load_settings()
        self.settings = settings
        self.partial = partial
        _check_name(name, name in _SERVICES_GROUPS, "an app")
        group = f"{settings.prefix}.{name}"
        # With no Kafka to use, `bus` says so when the app starts.
        servers = settings.kafka.bootstrap_servers or Addresses.read().kafka or "127.0.0.1:9092"
        defaults: dict[str, Any] = {
            "consumer_auto_offset_reset": "earliest",
            "datadir": home() / "faust" / group,
            "Stream": _Stream,
            "topic_partitions": settings.partitions,
            "Worker": _Worker,
            "web_bind": "127.0.0.1",
            "web_enabled": False,
        }
        options = defaults | faust_options(settings.kafka, servers) | options
        _check_guarantee(options.get("processing_guarantee", ProcessingGuarantee.AT_LEAST_ONCE))
        self.wants_web = bool(options["web_enabled"])
        self._schemas: list[SourceSchema] = []
        self._is_connected = False
        self._retractions = Retractions()
        super().__init__(group, **options)
        self.task(self._follow_retractions)

    @cached_property
    def bus(self) -> Bus:
        return Bus(self.settings)

    @cached_property
    def flow_control(self) -> FlowControlEvent:
        return _FlowControl(loop=self.loop)

    def source(self, topic: str, *, tombstones: bool = False) -> AvroTopic:
        """A topic's committed records, of the classes that `subscribe` gives.

        Args:
            topic: Its name, with or without the prefix. It may be another app's sink.
            tombstones: Give a key's deletion too, as an event whose value is None.

        Returns:
            A Faust topic for `app.agent`, as in `app.agent(app.source(topics.FO_QUOTE))`. One that does not
            exist is a `SetupError` when the app starts.
        """
        full = topic if topic.startswith(f"{self.settings.prefix}.") else f"{self.settings.prefix}.{topic}"
        return self._topic(full, SourceSchema(lambda: self.bus, full, tombstones))

    def sink(self, name: str, record_class: type) -> AvroTopic:
        """The topic `PREFIX.name`, which is made when the app starts.

        Args:
            name: Without the prefix.
            record_class: The named tuple of its records, whose annotations give the Avro schema.

        Returns:
            A Faust topic, as in `await app.sink("alerts.move", Move).send(key="TCS", value=move)`.

        Raises:
            SetupError: nsebus uses the name, or a topic cannot hold the class.
        """
        is_taken = name in catalogue(self.settings) or bool(_NSEBUS_TOPICS.fullmatch(name))
        _check_name(name, is_taken, "a sink")
        schema = SinkSchema(lambda: self.bus, self.settings.prefix, name, record_class)
        return self._topic(f"{self.settings.prefix}.{name}", schema)

    def stream(self, channel: Any, beacon: Any = None, **options: Any) -> Any:
        """As Faust's. A withdrawn record is left out as the agent takes it, since it may have waited long."""

        def unless_withdrawn(record: Any) -> Any:
            may_be = self._retractions.last and record is not None and channel.schema.stream.can_be_withdrawn
            if may_be and self._retractions.covers(
                record.source, to_days(record.trade_date), record.raw_offset
            ):
                raise Skip
            return record

        stream = super().stream(channel, beacon, **options)
        if isinstance(channel, AvroTopic):
            stream.add_processor(unless_withdrawn)
        return stream

    def main(self) -> NoReturn:
        """Runs Faust's command line, such as `python moves.py worker`."""
        try:
            if "worker" in sys.argv[1:] and "--help" not in sys.argv:
                self._connect()  # Faust would bury a mistake in the settings under a traceback
        except NsebusError as error:
            print(f"{self.conf.id}: {error}", file=sys.stderr)
            sys.exit(2)
        super().main()

    async def on_first_start(self) -> None:
        _check_guarantee(self.conf.processing_guarantee)
        await asyncio.to_thread(self._connect)
        await super().on_first_start()

    def _topic(self, full_name: str, schema: SourceSchema) -> AvroTopic:
        self._schemas.append(schema)
        return AvroTopic(self, topics=[full_name], schema=schema, allow_empty=schema.allow_empty)

    def _connect(self) -> None:
        if not self._is_connected:
            check_manifest(self.bus)
            # An app may read its own sink, which must be made first.
            for schema in sorted(self._schemas, key=lambda schema: not isinstance(schema, SinkSchema)):
                schema.connect()
            self._retractions = read_retractions(self.bus)
            self._is_connected = True

    async def _follow_retractions(self) -> None:
        with closing(self.bus.consumer()) as consumer:
            consumer.assign([TopicPartition(self.bus.topic(RETRACTIONS.name), 0, OFFSET_BEGINNING)])
            while not self.should_stop:
                messages = [each for each in consumer.consume(100, 0) if not each.error()]
                for _, record in records_of(self.bus, RETRACTIONS, messages):
                    self._retractions.add(
                        record["source"], to_days(record["trade_date"]), record["raw_offset"]
                    )
                await asyncio.sleep(_WATCH_SECONDS)

    async def _on_agent_error(self, agent: Any, exc: BaseException) -> None:
        """Faust's own commits the record that raised, and so skips it."""
        cast(Producer, self.producer).fail(exc)

    def _new_transport(self) -> Transport:
        return Transport(self.conf.broker_consumer, self)

    def _create_directories(self) -> None:
        self.conf.tabledir.mkdir(parents=True, exist_ok=True)


def _check_name(name: str, is_taken: bool, what: str) -> None:
    if not _NAME.fullmatch(name) or len(name) > _LONGEST_NAME:
        raise SetupError(
            f"{name!r} cannot name {what}; use up to {_LONGEST_NAME} letters, digits, hyphens and dots"
        )
    if is_taken:
        raise SetupError(f"nsebus uses the name {name}; give {what} another, such as mine.{name}")


def _check_guarantee(guarantee: Any) -> None:
    if guarantee not in (ProcessingGuarantee.AT_LEAST_ONCE, ProcessingGuarantee.AT_LEAST_ONCE.value):
        raise SetupError(
            "Faust's exactly_once commits offsets ahead of its tables; leave processing_guarantee out, "
            "and make each step safe to repeat"
        )
