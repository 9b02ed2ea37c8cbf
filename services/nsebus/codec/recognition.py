"""Says which message a code stands for, and which stream numbers it."""

from typing import NamedTuple

from nsebus.base.errors import DataError, Reason
from nsebus.base.settings import Source
from nsebus.codec.advice import code_remedy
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
    is_unchecked: bool = False
    """Whether it carries 0 in place of a checksum."""


class Recogniser:
    """Knows one source's messages: the specification's, as its settings change them."""

    def __init__(self, name: str, source: Source) -> None:
        self._name = name
        self._source = source
        self._types = source.message_types
        self._batches = batches = source.spec.batches
        self._control_codes = batches.control_codes
        self._unchecked = set(map(batches.label, batches.unchecked_codes))
        self._only_stream = batches.streams[0] if len(batches.streams) == 1 else None
        self._named: dict[int, str] = {
            corporate.END_OF_FEED_CODE: "end-of-feed",
            batches.heartbeat_code: corporate_v2.HEARTBEAT,
        } | {code: message for message, code in source.codes.items()}

    def __call__(self, message: Message) -> Recognised:
        code = message.code
        size = len(message.wire) - OVERHEAD
        label = self._batches.label(code)
        if self._batches.codes == "unpublished" and label not in self._types:
            return self._by_name_or_length(message, size)
        is_numbered = message.sequence > 0 and code in self._batches.ignored_codes
        if code in self._control_codes and not is_numbered:
            return Recognised(label, is_unchecked=label in self._unchecked)
        if label in self._types:
            return self._known(label, size)
        if code in self._batches.ignored_codes:
            return Recognised(label, None, self._only_stream, is_ignored=True)
        remedy = code_remedy(self._name, self._source, label, size)
        explanation = f"{self._source.feed} has no message {label}; {remedy}"
        return Recognised(label, None, self._only_stream, DataError(Reason.UNKNOWN_CODE, explanation))

    def _known(self, label: str, size: int) -> Recognised:
        kind = self._types[label]
        layout = kind.layout_for(size) if kind.layouts else None
        if kind.is_ignored:
            return Recognised(label, None, kind.stream or self._stream(layout), is_ignored=True)
        return Recognised(
            label, layout, self._stream(layout), is_unchecked=kind.specified_as in self._unchecked
        )

    def _by_name_or_length(self, message: Message, size: int) -> Recognised:
        if message.code in self._named:
            names = [self._named[message.code]]
        elif size == 0:
            names = [corporate_v2.HEARTBEAT if message.sequence else "end-of-feed"]
        else:
            names = [name for name in self._source.spec.messages if size in self._types[name].layouts]
        if len(names) == 1:
            return self._known(names[0], size) if names[0] in self._types else Recognised(names[0])
        could_be = f"could be {' or '.join(names)}" if names else "fits no known message"
        explanation = (
            f"code {message.code}, of {len(message.wire)} bytes, {could_be}; "
            f"name it in [sources.{self._name}.codes], "
            f"or set ignore = true under [sources.{self._name}.messages.{message.code}]"
        )
        # Every message that shares its length with another is a row of a filing.
        stream = corporate.SHAREHOLDING if names else None
        return Recognised(str(message.code), None, stream, DataError(Reason.UNKNOWN_CODE, explanation))

    def _stream(self, layout: Layout | None) -> str | None:
        if layout is None:
            return self._only_stream
        if layout.topic == corporate.SEGMENT.topic:
            return self._source.segment_stream
        return self._batches.stream_of(layout)
