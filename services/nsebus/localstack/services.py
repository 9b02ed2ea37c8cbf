"""The services that `up` runs, and which settings concern each. A new service is one more entry here."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings, Source
from nsebus.base.settings.root import NO_ARCHIVE
from nsebus.base.settings.section import WithPassword
from nsebus.base.settings.source import Server
from nsebus.localstack.options import UpOptions

_HOW_A_SOURCE_ARRIVES = {
    *Server.model_fields,
    *WithPassword.model_fields,
    *("transport", "folder", "backfill_from", "interface", "senders", "receive_buffer_bytes", "attachments"),
}
"""Only these restart a receiver. It takes up the source's other settings, and the calendar, as it runs."""
_SHAPES_DECODING_TOO = {"root"}
_ONLY_FOR_TOPICS_OR_FAUST = {"retention", "replication", "topic_config", "omit_topic_config", "faust_options"}


@dataclass(frozen=True)
class Service:
    name: str
    arguments: Sequence[str]
    """Of the `nsebus` command."""
    concerns: Any
    """The settings and secrets whose change must restart it."""
    is_receiver: bool = False
    """A receiver starts without waiting for Kafka, and `up` does not wait for it."""

    @property
    def digest(self) -> str:
        text = json.dumps([self.arguments, self.concerns], sort_keys=True, default=_plain)
        return hashlib.sha256(text.encode()).hexdigest()


def services_for(settings: Settings, options: UpOptions) -> Iterator[Service]:
    """`options` has every value filled in. Raises if a receiver has no password."""
    kafka = settings.kafka
    common = [
        settings.model_dump(include={"prefix", "registry", "monitor"}),
        kafka.model_dump(exclude=_ONLY_FOR_TOPICS_OR_FAUST),
        _if_set(kafka),
        _if_set(settings.registry),
    ]
    for name, source in settings.sources.items():
        if source.has_receiver:
            own = [*_of_receiver(name, source), settings.spool.folder, settings.decoder.max_file_bytes]
            yield Service(f"receive-{name}", ["receive", name], [common, own], is_receiver=True)

    ignored = _HOW_A_SOURCE_ARRIVES - _SHAPES_DECODING_TOO
    sources = {name: source.model_dump(exclude=ignored) for name, source in settings.sources.items()}
    decoding = [common, sources, settings.model_dump(include={"partitions", "decoder"})]
    yield from _several(options.decoders, "decode", decoding)
    processing = [common, sources, settings.model_dump(include={"partitions", "calendar", "bars"})]
    yield from _several(options.processors, "process", processing)

    if settings.archive.location != NO_ARCHIVE:
        archiving = [processing, settings.model_dump(include={"decoder", "archive"})]
        yield Service("archive", ["archive", "--daily"], archiving)

    if settings.registry.url is None:
        served = settings.model_dump(include={"prefix", "bars", "monitor"})
        yield Service("registry", ["registry", "--port", str(options.registry_port)], [common, served])

    if options.gateway_port:
        shown = settings.model_dump(include={"partitions", "bars", "archive", "gateway"})
        receivers = sorted(name for name, source in settings.sources.items() if source.has_receiver)
        arguments = ["gateway", "--port", str(options.gateway_port)]
        yield Service("gateway", arguments, [common, shown, receivers, _gateway_token(settings)])


def _gateway_token(settings: Settings) -> str | None:
    with suppress(SetupError):  # the gateway says so itself, and the rest still starts
        return settings.gateway.token()
    return None


def _several(count: int | None, command: str, concerns: Any) -> Iterator[Service]:
    for number in range(1, (count or 0) + 1):
        yield Service(command if number == 1 else f"{command}.{number}", [command], concerns)


def _of_receiver(name: str, source: Source) -> list[Any]:
    password = source.password(name) if source.arrives_by == "tcp" else None
    # A receiver reads its password file at each login, and `nsebus password` rewrites that file.
    return [
        source.model_dump(include={"feed", *_HOW_A_SOURCE_ARRIVES}),
        None if source.password_file else password,
    ]


def _if_set(section: Any) -> str | None:
    with suppress(SetupError):
        return str(section.password()) if section.user else None
    return None


def _plain(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    return str(value.expanduser().absolute() if isinstance(value, Path) else value)
