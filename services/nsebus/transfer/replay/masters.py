"""Picks the masters out of the part of a day that a replay passes over."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from nsebus.base.errors import DataError
from nsebus.base.text import decode_document
from nsebus.bus.raw import Raw, file_records
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.codec.gzip_files import gunzip
from nsebus.feeds import fo
from nsebus.transfer.replay.files import Assembler

_CONTRACT = fo.code("FT")
_MAY_HOLD_CONTRACT = re.compile(rb"(?:^|\r)FT")  # spares stepping through a morning of quotes
_CONTRACTS_A_BATCH = 200
_SECURITY_ROW = re.compile(r"^[ \"']*CT\b.*\n?", re.IGNORECASE | re.MULTILINE)


def fo_contracts(raws: Iterable[Raw]) -> Iterator[Raw]:
    """Batches that hold only the FT messages."""
    for raw in raws:
        contracts = []
        for batch in BIG_ENDIAN.split(raw.data)[0]:
            with suppress(DataError):  # the damage is outside the range, so it is no dead letter here
                if _MAY_HOLD_CONTRACT.search(BIG_ENDIAN.payload(batch)):
                    for message in BIG_ENDIAN.messages(batch):
                        if message.code == _CONTRACT:
                            contracts.append(message.wire)
        for start in range(0, len(contracts), _CONTRACTS_A_BATCH):
            yield raw._replace(data=BIG_ENDIAN.pack_batch(contracts[start : start + _CONTRACTS_A_BATCH]))


def stockwise_securities(raws: Iterable[Raw], limit: int) -> Iterator[Raw]:
    """Files that hold only the CT rows."""
    for file in filter(None, map(Assembler().add, raws)):
        with suppress(DataError):
            if rows := _SECURITY_ROW.findall(decode_document(gunzip(file.content, limit))):
                yield from file_records(file.receipt, file.name, "".join(rows).encode())
