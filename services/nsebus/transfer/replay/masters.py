"""Picks the masters out of the part of a day that a replay passes over."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from nsebus.base.errors import DataError
from nsebus.bus.raw import Raw, file_records
from nsebus.codec.frames import framing_of
from nsebus.codec.gzip_files import gunzip
from nsebus.codec.text import decode_document
from nsebus.feeds.spec import FeedSpec
from nsebus.transfer.replay.files import Assembler

_MESSAGES_A_BATCH = 200


def masters_in(spec: FeedSpec, raws: Iterable[Raw], limit: int) -> Iterator[Raw]:
    """Batches or files that hold only the messages which list the day's instruments."""
    if spec.market and (label := spec.market.master_code):
        yield from _rows(label, raws, limit) if spec.is_files else _messages(spec, label, raws)


def _messages(spec: FeedSpec, label: str, raws: Iterable[Raw]) -> Iterator[Raw]:
    framing = framing_of(spec.name)
    code = spec.batches.code(label)
    # A search for the code spares stepping through a morning of quotes.
    may_hold_one = re.compile(rb"(?:^|\r)" + re.escape(code.to_bytes(2, spec.batches.byte_order))).search
    for raw in raws:
        found = []
        for batch in framing.split(framing.resized(raw.data))[0]:
            with suppress(DataError):  # the damage is outside the range, so it is no dead letter here
                if may_hold_one(framing.payload(batch)):
                    for message in framing.messages(batch):
                        if message.code == code:
                            found.append(message.wire)
        for start in range(0, len(found), _MESSAGES_A_BATCH):
            yield raw._replace(data=framing.pack_batch(found[start : start + _MESSAGES_A_BATCH]))


def _rows(label: str, raws: Iterable[Raw], limit: int) -> Iterator[Raw]:
    row = re.compile(
        rf"^[ \"']*(?:{label}|{int.from_bytes(label.encode())})\b.*\n?", re.IGNORECASE | re.MULTILINE
    )
    for file in filter(None, map(Assembler().add, raws)):
        with suppress(DataError):
            rows = row.findall(decode_document(gunzip(file.content, limit)))
            if rows:
                yield from file_records(file.receipt, file.name, "".join(rows).encode())
