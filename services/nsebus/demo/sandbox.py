"""A home and a prefix that are the demo's alone, and that are gone afterwards."""

import os
import secrets
import signal
import tempfile
from collections.abc import Iterator, Mapping
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from confluent_kafka import KafkaException

from nsebus.base.errors import NsebusError
from nsebus.base.settings import parse_settings
from nsebus.base.settings.cluster import Kafka
from nsebus.bus.answers import answer_of
from nsebus.bus.cluster import Bus
from nsebus.core.provision import provision

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_PARTITIONS = 2
_DELETE_SECONDS = 30
# A day passes in seconds, so files are looked for, and trusted, sooner than on a real one.
_HURRIED = {"poll_seconds": 0.5, "settle_seconds": 1, "unfinished_seconds": 3, "retry_seconds": 1}


@contextmanager
def temporary_home() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="nsebus-demo-") as folder, ExitStack() as stack:
        if "NSEBUS_HOME" in os.environ:
            stack.callback(os.environ.update, NSEBUS_HOME=os.environ["NSEBUS_HOME"])
        stack.callback(os.environ.pop, "NSEBUS_HOME")
        os.environ["NSEBUS_HOME"] = folder
        yield Path(folder)


@contextmanager
def interruptible() -> Iterator[None]:
    """Any stop signal unwinds as Ctrl-C does. A second is ignored: it would cut the tidying short."""

    def interrupt(*_: object) -> None:
        for stop in _STOP_SIGNALS:
            signal.signal(stop, signal.SIG_IGN)
        raise KeyboardInterrupt

    with ExitStack() as stack:
        for stop in _STOP_SIGNALS:
            stack.callback(signal.signal, stop, signal.signal(stop, interrupt))
        yield


@contextmanager
def temporary_prefix(kafka: Kafka, sources: Mapping[str, dict[str, Any]], *, tidy: bool) -> Iterator[Bus]:
    """With `tidy`, its topics and groups are deleted afterwards."""
    settings = {
        "prefix": f"demo-{secrets.token_hex(4)}",
        "partitions": _PARTITIONS,
        "kafka": kafka,
        "sources": {name: _hurried(source) for name, source in sources.items()},
    }
    bus = Bus(parse_settings(settings))
    bus.metadata()  # if no broker answers, there is nothing to tidy
    try:
        provision(bus)
        yield bus
    finally:
        if tidy:
            with suppress(NsebusError, KafkaException):  # what brought us here matters more
                _delete_all(bus)


def _hurried(server: dict[str, Any]) -> dict[str, Any]:
    attachments = {"attachments": _hurried(server["attachments"])} if "attachments" in server else {}
    return server | _HURRIED | attachments


def _delete_all(bus: Bus) -> None:
    if topics := [bus.topic(name) for name in bus.partition_counts()]:
        futures.wait(bus.admin.delete_topics(topics).values(), _DELETE_SECONDS)
    listed = answer_of(bus.admin.list_consumer_groups(request_timeout=_DELETE_SECONDS), _DELETE_SECONDS).valid
    if groups := [group.group_id for group in listed if group.group_id.startswith(bus.settings.prefix)]:
        futures.wait(bus.admin.delete_consumer_groups(groups).values(), _DELETE_SECONDS)
