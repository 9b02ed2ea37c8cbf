"""Decodes the batches of FO and of both Corporate feeds."""

import zlib
from contextlib import suppress

from nsebus.base.errors import DataError, Reason
from nsebus.base.settings import Source
from nsebus.bus.raw import ingest_of
from nsebus.codec.advice import length_remedy
from nsebus.codec.captures import find_sound
from nsebus.codec.cells import cut, read_cell, text_of
from nsebus.codec.conflicts import Comparison
from nsebus.codec.frames import BATCH_HEADER_SIZE, OVERHEAD, Message, checksum, framing_of
from nsebus.codec.recognition import Recognised, Recogniser
from nsebus.codec.sequences import Arrival, Stream, Verdict, summand
from nsebus.decoder.outlet import Outlet
from nsebus.decoder.sessions import Place, opens_market
from nsebus.decoder.state import DayState
from nsebus.feeds import fo
from nsebus.feeds.layout import Layout, Naming

_COMPARISONS_KEPT = 6


class BatchDecoder:
    """Checks, numbers and publishes each message in one source's batches."""

    def __init__(self, name: str, source: Source, outlet: Outlet, *, compiled: bool) -> None:
        self._source = source
        self._outlet = outlet
        self._framing = framing_of(source.feed)
        self._recognise = Recogniser(name, source)
        spec = source.spec
        self._digests = spec.batches.remembered
        self._clock_code = spec.batches.heartbeat_code if spec.market else None
        self._market_stream = spec.batches.streams[0] if spec.market else ""
        # The transcoder follows one big-endian stream, and only a market's feed is busy enough to need it.
        compiled = compiled and spec.market is not None and spec.batches.byte_order == "big"
        self._programs = {
            _key(spec.batches.code(label), layout): outlet.compile(label, layout)
            for label, kind in source.message_types.items()
            for layout in kind.layouts.values()
            if compiled and not kind.is_ignored and layout.naming is not Naming.NONE
        }

    def decode(self, day: DayState, origin: str, data: bytes) -> None:
        data = self._framing.resized(data)
        comparison = self._comparison(day, self._market_stream, origin) if self._market_stream else None
        if comparison and comparison.conflict:
            batches, _ = self._framing.split(data)
            for batch in batches:  # there may be a whole day of them, so none is inflated
                messages = self._framing.message_count(batch)
                self._outlet.count_input(messages)
                self._outlet.set_aside_conflicting(messages)
            return
        while True:  # a datagram may hold more than one batch
            size = len(data)
            try:
                size = self._framing.batch_size(data) or BATCH_HEADER_SIZE
                payload = self._framing.payload(data)
            except DataError as error:
                self._outlet.dead_letter(error, data[:size])
            else:
                self._decode_payload(day, origin, payload, comparison)
            data = data[size:]
            if not data.strip(b"\0"):  # padding
                return
            is_several = len(self._framing.split(data)[0]) > 1
            if is_several and find_sound(self._framing, data, 0, len(data)) is None:
                junk = DataError(
                    Reason.BAD_FRAME, f"{len(data)} bytes hold no sound batch; check their source"
                )
                self._outlet.dead_letter(junk, data)
                return

    def _decode_payload(
        self, day: DayState, origin: str, payload: bytes, comparison: Comparison | None
    ) -> None:
        start = 0
        transcoder = self._outlet.transcoder
        while start < len(payload):
            stream = day.streams.get(self._market_stream)
            if self._programs and stream:
                run = stream.newest_run_of(origin)
                if run and run.high >= self._digests and not (comparison and comparison.conflict):
                    self._outlet.mark_sessions(day.sessions.through((len(stream.runs) - 1, run.high)))
                    start = transcoder.run_batch(
                        self._programs, payload, start, run, stream.gaps, day.received, comparison
                    )
                    if comparison:
                        self._outlet.count_input(transcoder.taken, transcoder.repeated)
                    if start == len(payload):
                        return
            try:
                message = self._framing.message_at(payload, start)
            except DataError as error:
                self._outlet.dead_letter(error, payload[start:])
                return
            known = self._recognise(message)
            self._outlet.begin_message(message.wire)
            try:
                self._decode_message(day, origin, message, known)
            except DataError as error:
                self._outlet.dead_letter(error, message.wire, stream=known.stream, sequence=message.sequence)
            start += len(message.wire)

    def _decode_message(self, day: DayState, origin: str, message: Message, known: Recognised) -> None:
        layout = known.layout
        data = message.data
        self._check_intact(message, known)
        if layout is None and known.unknown is None and not known.is_ignored:
            self._outlet.count("set aside", "control")
            if message.code == self._clock_code and not ingest_of(origin):
                self._outlet.report_heartbeat()
            return
        self._outlet.count_input()
        if not self._admit(day, origin, message, known):
            return
        if known.is_ignored:
            self._outlet.count("set aside", "ignored")
            return
        if layout is None:
            raise known.unknown or AssertionError
        size = _full_size(layout, data)
        is_padded = layout.topic == fo.BROADCAST.topic and not text_of(data[size:])
        if len(data) > size and not is_padded and not self._source.decode_longer:
            raise DataError(
                Reason.TOO_LONG,
                f"{self._wrong_length(known.label, layout, data)}. "
                f"Or {self._outlet.decode_longer_setting} decodes the known start of every message",
            )
        program = self._programs.get(_key(message.code, layout))
        if not (program and self._outlet.transcoder.one(program, data)):
            self._outlet.publish(known.label, layout, [*cut(layout, data), *_given(day, layout, data[:size])])

    def _check_intact(self, message: Message, known: Recognised) -> None:
        """What fails here leaves its number missing, since a second copy may be better."""
        if not message.is_terminated:
            raise DataError(Reason.TRUNCATED, f"{known.label} does not end where its length says")
        # A message that is not known may be one of those that carry no checksum.
        is_unchecked = known.is_unchecked or (known.unknown and message.lacks_checksum)
        if not (is_unchecked or known.is_ignored or message.checksum_holds):
            if self._source.checksum == "reject":
                raise DataError(
                    Reason.CHECKSUM,
                    f'{known.label} fails its checksum; if all do, set checksum = "warn" for the source',
                )
            self._outlet.count("checksum warning")
        if known.layout and len(message.data) < _full_size(known.layout, message.data):
            raise DataError(Reason.TRUNCATED, self._wrong_length(known.label, known.layout, message.data))

    def _wrong_length(self, label: str, layout: Layout, data: bytes) -> str:
        size = _full_size(layout, data)
        text_size = size - layout.size  # a broadcast's text is no part of its layout
        remedy = length_remedy(self._outlet.name, self._source, label, len(data) - text_size)
        return f"{label} has {len(data)} bytes of data, not {size}; {remedy}"

    def _admit(self, day: DayState, origin: str, message: Message, known: Recognised) -> bool:
        """False for a message that it sets aside, as a repeat or a conflict."""
        if known.stream is None and known.layout:  # a Corporate end of feed
            self._outlet.number(None)
            repeat = day.ended
            day.ended = True
            if repeat:
                self._outlet.set_aside_repeat()
            return not repeat
        if known.stream is None:
            for name in self._source.spec.streams if known.is_ignored else ():
                day.stream(name).note_ignored(message.sequence)
            return True
        stream = day.stream(known.stream)
        if message.sequence == 0:  # NSE counts from 1, so this one stands outside the numbering
            self._outlet.number(0, gaps=stream.gaps)
            self._follow_sessions(day, stream, (len(stream.runs) - 1, stream.runs[-1].high), message, known)
            return True
        digest = zlib.crc32(message.data, message.code) if message.sequence <= self._digests else None
        code = known.label if known.stream == self._source.segment_stream else ""
        # Two codes may share a number there, so its sums would tell nothing.
        value = 0 if code else summand(message.sequence, checksum(message.data))
        arrival = Arrival(message.sequence, origin, digest, self._stamp(message, known), code, value)
        verdict = self._judge(day, known.stream, arrival, message)
        if verdict is None:
            self._outlet.set_aside_conflicting()
            return False
        if verdict.repeat:
            self._outlet.set_aside_repeat()
        self._outlet.report_gaps(known.stream, verdict)
        self._outlet.number(message.sequence, verdict.late, stream.gaps)
        if verdict.filled and not verdict.late:
            first, last = verdict.filled
            day.sessions.renumber(stray=(verdict.run, last + 1), place=(verdict.run, first))
        if known.stream == self._market_stream and known.layout and not verdict.repeat:
            day.received[message.code] = day.received.get(message.code, 0) + 1
            self._follow_sessions(day, stream, (verdict.run, message.sequence), message, known)
        return not verdict.repeat

    def _judge(self, day: DayState, stream: str, arrival: Arrival, message: Message) -> Verdict | None:
        """None for a message of a capture that conflicts with the day."""
        comparison = self._comparison(day, stream, arrival.origin)
        if comparison is None:
            return day.stream(stream).admit(arrival)
        if comparison.conflict:
            return None
        verdict = comparison.admit(day.stream(stream), arrival, is_timed=stream == self._market_stream)
        numbers = comparison.conflict
        if numbers:
            where = f"at number {numbers[0]}" if numbers[0] == numbers[1] else "within numbers {} to {}"
            self._outlet.report_conflict(
                f"a capture differs from the {stream} messages that were loaded, {where.format(*numbers)}, "
                "and the rest of them were refused",
                message.wire,
                stream=stream,
                sequence=message.sequence,
            )
        return verdict

    def _comparison(self, day: DayState, stream: str, origin: str) -> Comparison | None:
        """None for a receiver."""
        if self._outlet.ingest is None:
            return None
        key = f"{stream}|{origin}"
        if key not in day.comparisons:
            day.comparisons = dict([*day.comparisons.items(), (key, Comparison())][-_COMPARISONS_KEPT:])
        return day.comparisons[key]

    def _follow_sessions(
        self, day: DayState, stream: Stream, place: Place, message: Message, known: Recognised
    ) -> None:
        is_open = opens_market(known.layout) if known.layout else None
        if known.layout and is_open is not None:
            is_early = not (stream.gaps or stream.runs[0].latest)
            market = message.data[known.layout.span("market_type")]
            day.sessions.add(place, market, is_open=is_open, is_early=is_early)
        self._outlet.mark_sessions(day.sessions.through(place))

    def _stamp(self, message: Message, known: Recognised) -> int:
        layout = known.layout
        if layout and "ts_event" in layout.cells:
            with suppress(ValueError):  # the message becomes a dead letter when it is parsed
                cell = message.data[layout.span("ts_event")]
                moment = read_cell(layout.cells["ts_event"], cell, self._outlet.reading)
                return int(moment.timestamp()) if moment else 0
        return 0


def _key(code: int, layout: Layout) -> int:
    """How the transcoder finds a message's program."""
    return code << 16 | layout.size + OVERHEAD


def _full_size(layout: Layout, data: bytes) -> int:
    if layout.topic != fo.BROADCAST.topic:
        return layout.size
    announced = data[layout.span("text_length")].strip(b" \0")
    return layout.size + int(announced) if announced.isdigit() else max(layout.size, len(data))


def _given(day: DayState, layout: Layout, data: bytes) -> list[bytes]:
    if layout.topic == fo.BROADCAST.topic:
        return [data[layout.size :]]
    if layout.topic == fo.MESSAGE_COUNT.topic:
        return [b"%d" % day.received.pop(int.from_bytes(data[layout.span("code")].strip(b" \0")), 0)]
    return []
