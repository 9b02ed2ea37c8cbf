"""Follows an instrument or a company through its names. Pure. Dates are in days since 1970."""

from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from functools import cached_property, reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from nsebus.base.clock import to_days
from nsebus.base.numbers import to_units
from nsebus.client.records import common
from nsebus.derived.actions.factors import EQUITY_SERIES
from nsebus.derived.identity.names import FOR_EVER, MOVING_SERIES, NameHistory, Tenure
from nsebus.derived.identity.tables import Link
from nsebus.reader.arrow import ArrowTable


class Identities:
    """What the links say. With None for the links, each name is taken literally."""

    def __init__(self, links: Sequence[Link] | None) -> None:
        self.links = links or []
        self._is_literal = links is None

    @classmethod
    def of_records(cls, records: Iterable[common.Link]) -> "Identities":
        """From the typed records that a subscription gives."""
        return cls([Link._make(_native(getattr(each, name)) for name in Link._fields) for each in records])

    @cached_property
    def companies(self) -> NameHistory:
        return NameHistory.of_companies(self.links)

    @cached_property
    def contracts(self) -> NameHistory:
        return NameHistory.of_contracts(self.links)

    def of_symbol(self, symbol: str, day: int = FOR_EVER) -> list[Tenure]:
        """The symbols of the company that had this one on that day, or had it last before."""
        return self.companies.tenures(symbol, day)

    def of_instrument(self, name: str, day: int = FOR_EVER) -> list[Tenure]:
        """Likewise. A share is in one of the moving series at a time, so it has them all."""
        symbol, _, series = name.rpartition("-")
        if self._is_literal or not symbol or series not in EQUITY_SERIES:
            return self.contracts.tenures(name, day)
        every = sorted(MOVING_SERIES) if series in MOVING_SERIES else [series]
        tenures = self.of_symbol(symbol, day)
        return [tenure._replace(name=f"{tenure.name}-{each}") for tenure in tenures for each in every]

    def of_rows(self, table: ArrowTable) -> Any:
        """For each row, a text that is the same for all the rows of one instrument."""
        samples, places = distinct(table, ("instrument", "trade_date"))
        days = samples["trade_date"].cast(pa.int32()).to_pylist()
        names = samples["instrument"].to_pylist()
        found = [str(self.of_instrument(name, day)[0]) for name, day in zip(names, days, strict=True)]
        return pa.array(found, pa.string()).take(places)


def within(table: ArrowTable, column: str, tenures: Iterable[Tenure]) -> Any:
    """For each row, whether it falls in one of these."""
    names = table[column].combine_chunks().dictionary_encode()
    numbers = {name: number for number, name in enumerate(names.dictionary.to_pylist())}
    days = table["trade_date"].combine_chunks().cast(pa.int32())
    tenures = [each for each in tenures if each.name in numbers]
    whole = [numbers[each.name] for each in tenures if each.is_whole]
    masks = [pc.is_in(names.indices, pa.array(whole, pa.int32()))]
    for name, start, stop in (each for each in tenures if not each.is_whole):
        is_then = pc.and_(pc.greater_equal(days, start), pc.less(days, stop))
        masks.append(pc.and_(pc.equal(names.indices, numbers[name]), is_then).fill_null(False))
    return reduce(pc.or_, masks)


def distinct(table: ArrowTable, columns: Sequence[str]) -> tuple[ArrowTable, Any]:
    """The first row of each combination of these columns, and which of those each row belongs to."""
    texts = (table[name].cast(pa.string()) for name in columns)
    keys = pc.binary_join_element_wise(*texts, "|", null_handling="replace")
    unique = pc.unique(keys)
    return table.take(pc.index_in(unique, keys)), pc.index_in(keys, unique)


def _native(value: Any) -> Any:
    if isinstance(value, Decimal):
        return to_units(value)
    return to_days(value) if isinstance(value, date) else value
