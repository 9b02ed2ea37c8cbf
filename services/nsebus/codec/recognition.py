"""Says which message a code stands for, and which stream numbers it."""

from typing import NamedTuple

from nsebus.base.errors import DataError, Reason
from nsebus.base.settings import Source
from nsebus.codec.frames import OVERHEAD, Message
from nsebus.feeds import corporate, corporate_v2
from nsebus.feeds.layout import Layout


class Recognised(NamedTuple):
    label: str
    """The code as people write it."""
    layout: Layout | None = None
    """None for a control message, or an unknown one."""
    stream: str | None = None
    """None if it has no number, or if nothing tells which stream's number it has."""
    unknown: DataError | None = None
    is_ignored: bool = False
    """Whether it is numbered like data, but only counted."""


class Recogniser:
    def __init__(self, name: str, source: Source) -> None:
        self._name = name
        self._source = source
        self._named: dict[int, str] = {
            corporate.END_OF_FEED_CODE: "end-of-feed",
            corporate.HEARTBEAT_CODE: corporate_v2.HEARTBEAT,
        } | {code: message for message, code in source.codes.items()}

    def __call__(self, message: Message) -> Recognised:
        spec = self._source.spec
        if spec.names_its_codes:
            return self._corporate_v2(message)
        batches, label = spec.batches, spec.batches.label(message.code)
        stream = batches.streams[0] if len(batches.streams) == 1 else None
        if message.sequence and message.code in batches.ignored_codes:
            return Recognised(label, None, stream, is_ignored=True)
        if message.code in batches.control_codes:
            return Recognised(label)
        if layout := spec.messages.get(label):
            size = len(message.wire) - OVERHEAD
            layout = next((each for each in spec.other_versions.get(label, ()) if each.size <= size), layout)
            return Recognised(label, layout, self._stream(layout))
        return Recognised(
            label, None, stream, DataError(Reason.UNKNOWN_CODE, f"{spec.name} has no message {label}")
        )

    def _corporate_v2(self, message: Message) -> Recognised:
        size = len(message.wire) - OVERHEAD
        if message.code in self._named:
            names = [self._named[message.code]]
        elif size == 0:
            names = [corporate_v2.HEARTBEAT if message.sequence else "end-of-feed"]
        else:
            names = corporate_v2.names_of_size(size)
        if len(names) == 1:
            layout = corporate_v2.MESSAGES.get(names[0])
            return Recognised(names[0], layout, self._stream(layout))
        could_be = f"could be {' or '.join(names)}" if names else "fits no known message"
        explanation = (
            f"code {message.code}, of {len(message.wire)} bytes, {could_be}; "
            f"name it in [sources.{self._name}.codes]"
        )
        # Every message that shares its length with another is a row of a filing.
        stream = corporate.SHAREHOLDING if names else None
        return Recognised(str(message.code), None, stream, DataError(Reason.UNKNOWN_CODE, explanation))

    def _stream(self, layout: Layout | None) -> str | None:
        if layout is None:
            return None
        if layout.topic == corporate.SEGMENT.topic:
            return self._source.segment_stream
        return self._source.spec.batches.stream_of(layout)
