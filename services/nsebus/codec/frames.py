"""Batches and the messages inside them, as FO and both Corporate feeds frame them."""

import binascii
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import lzo

from nsebus.base.errors import DataError, Reason
from nsebus.feeds.catalogue import SPECS, Feed

BATCH_HEADER_SIZE = 5
MESSAGE_HEADER_SIZE = 8
TRAILER_SIZE = 3
OVERHEAD = MESSAGE_HEADER_SIZE + TRAILER_SIZE
MAX_INFLATED = 4 << 20
"""A block that inflates past this is refused."""

COMPRESSED_FLAGS = b"\x000"
FLAGS = COMPRESSED_FLAGS + b"\x011"
_END = b"\r"
_USUAL_INFLATED = 1 << 16  # a larger buffer costs more than the inflating
_AVOIDED = (10, 13, 17, 19)


class Message(NamedTuple):
    code: int
    sequence: int
    wire: bytes
    """The whole message, with its header and trailer."""

    @property
    def data(self) -> bytes:
        return self.wire[MESSAGE_HEADER_SIZE:-TRAILER_SIZE]

    @property
    def is_terminated(self) -> bool:
        return self.wire.endswith(_END)

    @property
    def lacks_checksum(self) -> bool:
        return not any(self.wire[-TRAILER_SIZE:-1])

    @property
    def checksum_holds(self) -> bool:
        """In either byte order: which one NSE sends is not known."""
        expected = checksum(self.data)
        return self.wire[-TRAILER_SIZE:-1] in (expected, expected[::-1])


def checksum(data: bytes) -> bytes:
    """CRC-16/XMODEM, high byte first, with the values that a serial line would act on lowered by one."""
    return bytes(byte - (byte in _AVOIDED) for byte in binascii.crc_hqx(data, 0).to_bytes(2))


def inflate(block: bytes) -> bytes:
    room = _USUAL_INFLATED
    while True:
        try:
            inflated: bytes = lzo.decompress(block, False, room, algorithm="LZO1Z")
            return inflated
        except lzo.error as error:
            if not str(error).endswith("-5"):  # any code but "output overrun"
                raise DataError(Reason.DECOMPRESSION, f"the LZO block is damaged ({error})") from None
        if room >= MAX_INFLATED:
            raise DataError(Reason.TOO_LARGE, f"the LZO block inflates past {MAX_INFLATED} bytes")
        room *= 4


class Framing:
    """The framing in one byte order."""

    def __init__(self, order: str) -> None:
        self.order = order
        self._batch = struct.Struct(f"{order}BHH")
        self._message = struct.Struct(f"{order}HHI")

    def batch_size(self, stream: bytes, start: int = 0) -> int | None:
        """The size of the batch at `start`, header included; None until its header is whole."""
        if len(stream) - start < BATCH_HEADER_SIZE:
            return None
        flag, size, _count = self._batch.unpack_from(stream, start)
        if flag not in FLAGS:
            raise DataError(Reason.BAD_FRAME, f"a batch starts with the flag {flag}, which is not 0 or 1")
        return BATCH_HEADER_SIZE + int(size)

    def message_count(self, batch: bytes) -> int:
        return int(self._batch.unpack_from(batch)[2])

    def resized(self, datagram: bytes) -> bytes:
        """A datagram that is one whole batch, with its size set by its own end. Anything else is unchanged.

        Corporate's tables give the size as that before compression, and it may count the header.
        """
        size = len(datagram) - BATCH_HEADER_SIZE
        if 0 < size <= 0xFFFF:
            flag, stated, count = self._batch.unpack_from(datagram)
            if stated == size:
                return datagram
            batch = self._batch.pack(flag, size, count) + datagram[-size:]
            if self.adds_up(batch):
                return batch
        return datagram

    def adds_up(self, batch: bytes) -> bool:
        """Whether a batch is whole messages, as many as its header says."""
        with suppress(DataError):
            ends = [message.is_terminated for message in self.messages(batch)]
            return bool(ends) and all(ends) and len(ends) == self.message_count(batch)
        return False

    def split(self, stream: bytes) -> tuple[list[bytes], bytes]:
        """The whole batches at the start of a stream, and the rest: part of one, or bytes with no flag."""
        batches = []
        start = 0
        end = len(stream)
        unpack = self._batch.unpack_from
        while start + BATCH_HEADER_SIZE <= end:
            flag, size, _count = unpack(stream, start)
            stop = start + BATCH_HEADER_SIZE + size
            if stop > end or flag not in FLAGS:
                break
            batches.append(stream[start:stop])
            start = stop
        return batches, stream[start:]

    def payload(self, batch: bytes) -> bytes:
        """A whole batch's messages, end to end."""
        size = self.batch_size(batch)
        if size is None or size > len(batch):
            raise DataError(Reason.TRUNCATED, f"a batch is cut off after {len(batch)} bytes")
        body = batch[BATCH_HEADER_SIZE:size]
        return inflate(body) if body and batch[0] in COMPRESSED_FLAGS else body

    def message_at(self, payload: bytes, start: int) -> Message:
        left = len(payload) - start
        if left < OVERHEAD:
            raise DataError(Reason.TRUNCATED, f"a batch ends in {left} bytes, too few for a message")
        code, length, sequence = self._message.unpack_from(payload, start)
        if not OVERHEAD <= length <= left:
            raise DataError(Reason.TRUNCATED, f"a message gives its length as {length}, where {left} remain")
        return Message(code, sequence, payload[start : start + length])

    def messages(self, batch: bytes) -> Iterator[Message]:
        """Raises DataError on reaching what cannot be stepped through."""
        payload = self.payload(batch)
        start = 0
        while start < len(payload):
            message = self.message_at(payload, start)
            start += len(message.wire)
            yield message

    def pack_message(self, code: int, sequence: int, data: bytes = b"", *, checked: bool = True) -> bytes:
        # NSE's routine returns a short whose low byte is the CRC's high one.
        short = int.from_bytes(checksum(data), "little") if checked else 0
        header = self._message.pack(code, len(data) + OVERHEAD, sequence)
        return header + data + struct.pack(f"{self.order}H", short) + _END

    def pack_batch(self, messages: Sequence[bytes], *, compress: bool = True) -> bytes:
        body = b"".join(messages)
        if compress:
            body = lzo.compress(body, 9, False, algorithm="LZO1Z")
        return self._batch.pack(not compress, len(body), len(messages)) + body


BIG_ENDIAN = Framing(">")
LITTLE_ENDIAN = Framing("<")


def framing_of(feed: Feed) -> Framing:
    return BIG_ENDIAN if SPECS[feed].batches.byte_order == "big" else LITTLE_ENDIAN
