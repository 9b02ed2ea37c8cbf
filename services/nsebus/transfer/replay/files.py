"""Whole files from the chunks in a stretch of a raw topic."""

import hashlib
from datetime import date
from typing import NamedTuple

from nsebus.bus.raw import Raw, Receipt


class WholeFile(NamedTuple):
    name: str
    receipt: Receipt
    content: bytes
    chunks: list[Raw]


class Assembler:
    def __init__(self) -> None:
        self._chunks: dict[tuple[str, str, int, str, date], dict[int, Raw]] = {}

    @property
    def unfinished(self) -> list[str]:
        """The names of the files that lack a chunk, or do not match their digests."""
        return [name for name, *_ in self._chunks]

    def add(self, raw: Raw) -> WholeFile | None:
        """The file, if this record completes one."""
        receipt = raw.receipt
        chunk = raw.receipt.chunk
        if chunk is None:
            return None
        key = (chunk.name, chunk.digest, chunk.total, receipt.origin, receipt.trade_date)
        held = self._chunks.setdefault(key, {})
        held[chunk.position] = raw
        if len(held) < chunk.total:
            return None
        in_order = [held[position] for position in range(chunk.total)]
        content = b"".join(each.data for each in in_order)
        if hashlib.sha256(content).hexdigest() != chunk.digest:
            held.clear()
            return None
        del self._chunks[key]
        return WholeFile(chunk.name, receipt, content, in_order)
