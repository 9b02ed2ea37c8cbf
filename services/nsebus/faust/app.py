"""A Faust app that reads nsebus's topics and writes topics of its own."""

import asyncio
import re
import sys
from functools import cached_property
from typing import Any, NoReturn, cast

import faust
from faust.exceptions import PartitionsMismatch
from faust.types import ProcessingGuarantee
from mode.utils.queues import FlowControlEvent

from nsebus.base.addresses import Addresses
from nsebus.base.errors import NsebusError, SetupError
from nsebus.base.settings import Settings, load_settings
from nsebus.base.settings.root import home
from nsebus.bus.catalogue import RAW, catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.manifest import check_manifest
from nsebus.bus.retractions import Retractions, read_retractions
from nsebus.faust.connection import faust_options
from nsebus.faust.topics import AvroTopic, SinkSchema, SourceSchema
from nsebus.faust.transport import Producer, Transport

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]*(\.[A-Za-z0-9][A-Za-z0-9_-]*)*")
_LONGEST_NAME = 100
_SERVICES_GROUPS = ("decoders", "processors", "reader")
_NSEBUS_TOPICS = re.compile(rf"({re.escape(RAW)}|internal\.).*|bars\.\d+[dm]")
_RETRACTIONS_SECONDS = 30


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


class App(faust.App):
    """A `faust.App` with its cluster, security and prefix from nsebus's settings.

    Its group is `PREFIX.name`. Other options are Faust's. Nothing connects until the app starts."""

    def __init__(self, name: str, *, settings: Settings | None = None, **options: Any) -> None:
        self.settings = settings = settings or load_settings()
        _check_name(name, name in _SERVICES_GROUPS, "an app")
        group = f"{settings.prefix}.{name}"
        # With no Kafka to use, `bus` says so when the app starts.
        servers = settings.kafka.bootstrap_servers or Addresses.read().kafka or "127.0.0.1:9092"
        defaults: dict[str, Any] = {
            "consumer_auto_offset_reset": "earliest",
            "datadir": home() / "faust" / group,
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
        self.retractions = Retractions()
        super().__init__(group, **options)
        self.timer(_RETRACTIONS_SECONDS)(self._refresh_retractions)

    @cached_property
    def bus(self) -> Bus:
        return Bus(self.settings)

    @cached_property
    def flow_control(self) -> FlowControlEvent:
        return _FlowControl(loop=self.loop)

    def source(self, topic: str, *, tombstones: bool = False) -> AvroTopic:
        """A topic's committed records, of the classes that `subscribe` gives.

        With `tombstones`, a key's deletion comes as an event whose value is None."""
        full = topic if topic.startswith(f"{self.settings.prefix}.") else f"{self.settings.prefix}.{topic}"
        return self._topic(full, SourceSchema(self, full, tombstones))

    def sink(self, name: str, record_class: type) -> AvroTopic:
        """The topic `PREFIX.name`, whose records are of this named tuple. It is made when the app starts."""
        is_taken = name in catalogue(self.settings) or bool(_NSEBUS_TOPICS.fullmatch(name))
        _check_name(name, is_taken, "a sink")
        full = f"{self.settings.prefix}.{name}"
        return self._topic(full, SinkSchema(self, full, record_class))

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
            self.retractions = read_retractions(self.bus)
            self._is_connected = True

    async def _refresh_retractions(self) -> None:
        try:
            self.retractions = await asyncio.to_thread(read_retractions, self.bus)
        except NsebusError as error:
            self.log.warning("could not read the retractions: %s", error)

    async def _on_agent_error(self, agent: Any, exc: BaseException) -> None:
        if isinstance(exc, PartitionsMismatch):  # every record would raise it, and be skipped
            cast(Producer, self.producer).fail(exc)
        await super()._on_agent_error(agent, exc)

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
