"""A record as the gateway holds it, and the filters that choose records."""

from typing import NamedTuple


class Record(NamedTuple):
    """A Kafka record that is still in Avro, with the fields that the gateway goes by."""

    key: str
    value: bytes | None
    """None for a tombstone."""
    instrument: str | None = None
    symbol: str | None = None
    source: str | None = None
    trade_date: int = 0
    """In days since 1970."""
    raw_offset: int = 0
    description: str | None = None


class Filter(NamedTuple):
    """Takes these instruments and those of these symbols, or all if none is named, from one source or any."""

    instruments: frozenset[str] = frozenset()
    symbols: frozenset[str] = frozenset()
    source: str | None = None

    @property
    def has_names(self) -> bool:
        return bool(self.instruments or self.symbols)

    def takes(self, record: Record) -> bool:
        is_named = record.instrument in self.instruments or record.symbol in self.symbols
        return (is_named or not self.has_names) and self.source in (None, record.source)


class Refusal(Exception):
    """A request that will not be answered. Its text is the cause, then the remedy."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status
