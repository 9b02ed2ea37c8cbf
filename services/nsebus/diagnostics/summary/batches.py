"""Surveys a capture of FO or Corporate batches."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from datetime import date

from nsebus.base.clock import now
from nsebus.base.errors import DataError
from nsebus.bus.raw import Raw
from nsebus.codec.frames import (
    BATCH_HEADER_SIZE,
    COMPRESSED_FLAGS,
    OVERHEAD,
    TRAILER_SIZE,
    Message,
    checksum,
    framing_of,
)
from nsebus.codec.recognition import Recognised, Recogniser
from nsebus.diagnostics.summary.rules import Rule
from nsebus.diagnostics.summary.survey import MessageGroup, Sample, Survey
from nsebus.feeds import corporate, fo

_STREAMS = {corporate.ANNOUNCEMENT.topic: corporate.ANNOUNCEMENTS, corporate.RESULT.topic: corporate.RESULTS}


class BatchSurveyor:
    """Reads each batch's header, and each message's length, number and checksum."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._spec = survey.source.spec
        self._framing = framing_of(survey.source.feed)
        self._recognise = Recogniser(survey.name, survey.source)
        self._numbers: defaultdict[date, defaultdict[str, set[int]]] = defaultdict(lambda: defaultdict(set))
        self._result_ids: defaultdict[str, set[tuple[date, bytes]]] = defaultdict(set)

    def read(self, raws: Iterable[Raw]) -> None:
        started = now()  # a capture without times gets the time at which it is read
        for raw in raws:
            day = raw.receipt.trade_date
            ts_recv = raw.receipt.ts_recv
            data = self._framing.resized(raw.data)
            batches, rest = self._framing.split(data)
            if rest:
                self._survey.facts["bytes that are no whole batch"] += len(rest)
            for batch in batches:
                for message in self._messages(batch, raw.data if data is not raw.data else None):
                    self._count(message, Sample(message.data, day, ts_recv if ts_recv < started else None))
        self._judge_segments()

    def _messages(self, batch: bytes, as_sent: bytes | None) -> list[Message]:
        """`as_sent` is the datagram, if its size had to be corrected."""
        survey = self._survey
        messages = list[Message]()
        is_compressed = batch[0] in COMPRESSED_FLAGS
        survey.facts[
            f"{'compressed' if is_compressed else 'plain'} batches with the flag {batch[0]:#04x}"
        ] += 1
        try:
            messages.extend(self._framing.messages(batch))
        except DataError:
            survey.facts["batches that cannot be read to their end"] += 1
            if self._framing.adds_up(bytes([is_compressed]) + batch[1:]):
                survey.note(Rule.FLAG, False, "a batch reads well with the other flag")
        else:
            if messages and all(message.is_terminated for message in messages):
                survey.note(Rule.FLAG, True)
                survey.note(Rule.CODE_FIRST, True)
                fault = self._header_fault(batch, as_sent, messages)
                survey.note(Rule.BATCH_HEADER, not fault, fault)
        return [message for message in messages if message.is_terminated]

    def _header_fault(self, batch: bytes, as_sent: bytes | None, messages: list[Message]) -> str:
        if as_sent is None:
            count = self._framing.message_count(batch)
            return "" if count == len(messages) else f"a batch of {len(messages)} gives its count as {count}"
        stated = (self._framing.batch_size(as_sent) or 0) - BATCH_HEADER_SIZE
        inflated = sum(len(message.wire) for message in messages)
        meanings = {
            inflated: "is that before compression",
            inflated + BATCH_HEADER_SIZE: "is that before compression, with the header",
            len(batch): "counts the header",
        }
        return f"the size {meanings.get(stated, 'is wrong')}; nsebus goes by the datagram's end instead"

    def _count(self, message: Message, sample: Sample) -> None:
        survey = self._survey
        known = self._recognise(message)
        code = self._spec.batches.label(message.code)
        group = survey.groups.get((code, len(message.wire))) or survey.keep(self._group(code, message, known))
        state = _checksum_state(message, known)
        group.checksums[state] += 1
        group.add(sample, is_intact=state != "wrong")
        if state != "none":
            survey.note(Rule.CHECKSUM, state != "wrong", f"{code} number {message.sequence}")
        if self._spec.market is None and state != "wrong":
            self._follow_numbers(message, known, sample.trade_date)

    def _group(self, code: str, message: Message, known: Recognised) -> MessageGroup:
        group = MessageGroup(code, known.label, len(message.wire), layout=known.layout)
        if known.layout:
            sizes = self._survey.source.message_types[known.label].layouts
            has_text = known.layout.topic == fo.BROADCAST.topic and len(message.data) >= known.layout.size
            group.expected = () if has_text else tuple(sorted(size + OVERHEAD for size in sizes))
            group.fits = has_text or group.length in group.expected
        elif known.unknown:
            group.remark = "unknown"
            group.fits = False
        else:
            group.remark = (
                "set aside" if known.is_ignored else "login or resend" if message.data else "heartbeat"
            )
        return group

    def _follow_numbers(self, message: Message, known: Recognised, day: date) -> None:
        spelt = message.sequence.to_bytes(4, self._spec.batches.byte_order)
        if message.sequence:
            self._survey.note(Rule.BINARY_NUMBERS, not spelt.strip().isdigit(), f"one reads as {spelt!r}")
        if known.layout:
            self._numbers[day][known.layout.topic].add(message.sequence)
            with suppress(KeyError):
                self._result_ids[known.layout.topic].add((day, message.data[known.layout.span("result_id")]))

    def _judge_segments(self) -> None:
        """Segments are in the stream whose numbers they leave with the fewest holes and clashes."""
        faults = dict.fromkeys(_STREAMS.values(), 0)
        for numbers in self._numbers.values():
            segments = numbers[corporate.SEGMENT.topic]
            for topic, stream in _STREAMS.items():
                own = numbers[topic]
                faults[stream] += len(own & segments) + _holes(own | segments) - _holes(own)
        if len(set(faults.values())) > 1:
            best = self._survey.segment_stream = min(faults, key=faults.__getitem__)
            self._survey.note(Rule.SEGMENT_STREAM, best == corporate.RESULTS, f"their numbers fit the {best}")
        for result in self._result_ids[corporate.SEGMENT.topic]:
            is_known = result in self._result_ids[corporate.RESULT.topic]
            self._survey.note(Rule.SEGMENT_RESULT, is_known, "a segment's result is not in the capture")


def _holes(numbers: set[int]) -> int:
    return max(numbers, default=0) - len(numbers)


def _checksum_state(message: Message, known: Recognised) -> str:
    sent = message.wire[-TRAILER_SIZE:-1]
    right = checksum(message.data)
    if not any(sent) and (known.is_unchecked or not known.layout or not message.data):
        return "none"
    if sent == right == right[::-1]:
        return "right, with two equal bytes"
    return {right: "right, high byte first", right[::-1]: "right, low byte first"}.get(sent, "wrong")
