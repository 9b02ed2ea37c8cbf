"""The three markets' quotes to Avro as a careful Python programmer would do it, with nothing from nsebus.

Layouts are compiled once, what repeats is cached, and times stay integers, which fastavro takes as they are.
"""

import binascii
import csv
import gzip
import io
import struct
from collections.abc import Iterator
from datetime import date, datetime
from decimal import Decimal
from functools import cache
from typing import Any

import fastavro
import lzo

Keyed = tuple[bytes, bytes]

_HEADER = struct.Struct(">HHI")
_FO_QUOTE = struct.Struct("39ss11s10s12s10s12s10s12ss10s10s10s10s10s25s")
_CONTRACT = struct.Struct("6s10s11s10s2s")
_MKT = struct.Struct("<HIHIiqiqiqiiiiiiiiiqi")
_PAISA = Decimal("0.01")


class Writer:
    def __init__(self, schema: Any, schema_id: int, envelope: dict[str, Any]) -> None:
        self._schema, self._frame = fastavro.parse_schema(schema), b"\0" + schema_id.to_bytes(4)
        self._envelope = envelope | {"late": False, "gaps": 0}

    def __call__(self, record: dict[str, Any]) -> Keyed:
        out = io.BytesIO()
        out.write(self._frame)
        record.update(self._envelope)
        fastavro.schemaless_writer(out, self._schema, record)
        return record["instrument"].encode(), out.getvalue()


def _price(cell: bytes) -> Decimal:
    return Decimal(cell.decode())


@cache
def _contract(cells: bytes) -> dict[str, Any]:
    kind, symbol, expiry, strike, option = (cell.decode().strip() for cell in _CONTRACT.unpack(cells))
    expires: date = datetime.strptime(f"{expiry}Z", "%d-%b-%Y%z").date()
    is_future = kind.startswith("FUT")
    ending = "FUT" if is_future else f"{Decimal(strike).normalize():f}{option}"
    return {
        "instrument": f"{symbol}{expires:%d%b%y}{ending}".upper(),
        "instrument_type": kind,
        "symbol": symbol,
        "expiry_date": expires,
        "strike_price": None if is_future else Decimal(strike),
        "option_type": None if is_future else option,
    }


def fo_quotes(batch: bytes, raw_offset: int, write: Writer) -> Iterator[Keyed]:
    payload = batch[5:] if batch[0] else lzo.decompress(batch[5:], False, 65536, algorithm="LZO1Z")
    start = 0
    while start < len(payload):
        _, length, sequence = _HEADER.unpack_from(payload, start)
        data, sent = payload[start + 8 : start + length - 3], payload[start + length - 3 : start + length - 1]
        start += length
        if sent != bytes(
            b - (b in (10, 13, 17, 19)) for b in binascii.crc_hqx(data, 0).to_bytes(2, "little")
        ):
            raise ValueError("wrong checksum")
        contract, market, stamp, bid, bids, ask, asks, last, total, status, *prices = _FO_QUOTE.unpack(data)
        yield write(
            {
                **_contract(contract),
                "sequence": sequence,
                "raw_offset": raw_offset,
                "market_type": market.decode(),
                "ts_event": int(stamp) * 1_000_000,
                "bid_price": _price(bid),
                "bid_quantity": int(bids),
                "ask_price": _price(ask),
                "ask_quantity": int(asks),
                "last_price": _price(last),
                "total_quantity": int(total),
                "suspended": status == b"S",
                "open_price": _price(prices[0]),
                "high_price": _price(prices[1]),
                "low_price": _price(prices[2]),
                "close_price": _price(prices[3]),
                "average_price": _price(prices[4]),
                "total_turnover": _price(prices[5]),
                "pre_open": False,
                "session": 0,
            }
        )


def snapshot_names(master: bytes) -> dict[int, tuple[str, str]]:
    rows = struct.iter_unpack("<8xI10s2s95x", master)
    return {token: (symbol.decode().strip("\0 "), series.decode()) for token, symbol, series in rows}


def snapshot_quotes(
    file: bytes, number: int, raw_offset: int, names: dict[int, tuple[str, str]], write: Writer
) -> Iterator[Keyed]:
    for row in _MKT.iter_unpack(gzip.decompress(file)):
        symbol, series = names[row[3]]
        interval = [paise * _PAISA if row[19] else None for paise in row[15:19]]
        yield write(
            {
                "sequence": number,
                "raw_offset": raw_offset,
                "instrument": f"{symbol}-{series}",
                "ts_event": row[1] * 1_000_000,
                "token": row[3],
                "last_price": row[4] * _PAISA,
                "bid_quantity": row[5],
                "bid_price": row[6] * _PAISA,
                "ask_quantity": row[7],
                "ask_price": row[8] * _PAISA,
                "total_quantity": row[9],
                "average_price": row[10] * _PAISA,
                "open_price": row[11] * _PAISA,
                "high_price": row[12] * _PAISA,
                "low_price": row[13] * _PAISA,
                "close_price": row[14] * _PAISA,
                "interval_high": interval[0],
                "interval_low": interval[1],
                "interval_open": interval[2],
                "interval_close": interval[3],
                "interval_quantity": row[19],
                "indicative_close_price": row[20] * _PAISA,
                "symbol": symbol,
                "series": series,
                "pre_open": row[0] == 3,
            }
        )


def stockwise_quotes(file: bytes, raw_offset: int, write: Writer) -> Iterator[Keyed]:
    for row in csv.reader(file.decode().splitlines()):
        symbol = row[1].strip()
        yield write(
            {
                "sequence": None,
                "raw_offset": raw_offset,
                "instrument": f"{symbol}-{row[2]}",
                "symbol": symbol,
                "series": row[2],
                "market_type": row[3],
                "ts_event": int(row[4]) * 1_000_000,
                "bid_price": Decimal(row[5]),
                "bid_quantity": int(row[6]),
                "ask_price": Decimal(row[7]),
                "ask_quantity": int(row[8]),
                "last_price": Decimal(row[9]),
                "total_quantity": int(row[10]),
                "suspended": row[11] == "S",
                "open_price": Decimal(row[12]),
                "high_price": Decimal(row[13]),
                "low_price": Decimal(row[14]),
                "close_price": Decimal(row[15]),
                "average_price": Decimal(row[16]),
                "total_bid_quantity": int(row[17]),
                "total_ask_quantity": int(row[18]),
                "total_turnover": Decimal(row[19]),
                "indicative_close_price": Decimal(row[20]),
                "pre_open": row[0] == "PN",
                "session": 0,
            }
        )
