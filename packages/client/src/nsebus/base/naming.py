"""An instrument's name as Indian traders write it, and the partition that the name decides."""

from collections.abc import Mapping
from typing import Any

from nsebus.base.times import month_abbreviation
from nsebus.feeds.layout import Naming

TEST_SUFFIX = "NSETEST"
_MASK = 0xFFFFFFFF


def instrument_name(naming: Naming, record: Mapping[str, Any]) -> str:
    if naming is Naming.SPREAD:
        return f"{_contract_name(record['leg1'])}/{_contract_name(record['leg2'])}"
    if naming is Naming.CONTRACT:
        return _contract_name(record)
    if record["symbol"] is None:
        return f"#{record['token']}"
    return "-".join(filter(None, (record["symbol"], record.get("series"))))


def _contract_name(contract: Mapping[str, Any]) -> str:
    expiry = contract["expiry_date"]
    strike = contract["strike_price"]
    start = f"{contract['symbol']}{expiry.day:02}{month_abbreviation(expiry)}{expiry.year % 100:02}"
    if (contract["instrument_type"] or "").startswith("FUT"):
        return f"{start}FUT"
    digits = "" if strike is None else f"{strike:.4f}".rstrip("0").removesuffix(".")
    return f"{start}{digits}{contract['option_type'] or ''}"


def is_test(record: Mapping[str, Any]) -> bool:
    return str(record.get("leg1", record).get("symbol")).endswith(TEST_SUFFIX)


def partition_of(instrument: str, partitions: int) -> int:
    """Kafka's murmur2, as Java's producer and Faust use it; librdkafka's default differs."""
    key = instrument.encode()
    mix = 0x5BD1E995
    whole = len(key) & ~3
    state = 0x9747B28C ^ len(key)
    for start in range(0, whole, 4):
        word = int.from_bytes(key[start : start + 4], "little") * mix & _MASK
        state = (state * mix ^ (word ^ word >> 24) * mix) & _MASK
    if whole < len(key):
        state = (state ^ int.from_bytes(key[whole:], "little")) * mix & _MASK
    state = (state ^ state >> 13) * mix & _MASK
    return ((state ^ state >> 15) & 0x7FFFFFFF) % partitions
