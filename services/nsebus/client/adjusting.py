"""Makes prices and volumes from before a bonus, split or consolidation comparable with today's."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import date
from math import prod
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from nsebus.base.clock import to_days
from nsebus.base.errors import SetupError
from nsebus.bus.archive.query import doubles
from nsebus.derived.actions.purposes import BONUS, RIGHTS, parse_purpose
from nsebus.derived.actions.revisions import Notice, standing

Action = Mapping[str, Any]
"""A record of the actions topic."""

EQUITY_SERIES = frozenset(("EQ", "BE", "BZ", "BL", "BT", "IL", "IQ", "SM", "ST", "SZ", "T0"))
"""Series in which the same ordinary share trades. A symbol's others are bonds, warrants and the like."""
_PRICE = re.compile(r"(interval_)?(open|high|low|close)|(?!strike).*_price(_range)?")
_VOLUME = re.compile(r"volume|.*_quantity")


def adjusted(table: Any, actions: Iterable[Action], *, today: date, last: date) -> Any:
    """Applies every action up to `today`. Warns of those up to `last` that have no factor."""
    names = table.column_names
    if not ({"instrument", "series"} <= set(names) and any(map(_PRICE.fullmatch, names))):
        raise SetupError("these records have no prices of securities; leave adjust out")
    factors = _factors(table, _by_share(actions), today, last)
    for number, (name, column) in enumerate(zip(names, table.columns, strict=True)):
        if _PRICE.fullmatch(name):
            table = table.set_column(number, name, _scaled(column, factors))
        elif _VOLUME.fullmatch(name):
            volumes = pc.round(pc.divide(column.cast(pa.float64(), safe=False), factors))
            table = table.set_column(number, name, volumes.cast(column.type, safe=False))
    return table


def _scaled(prices: Any, factors: Any) -> Any:
    if not pa.types.is_decimal(prices.type):
        return pc.multiply(prices, factors)
    products = pc.multiply(doubles(prices.combine_chunks()), factors).cast(prices.type)  # it rounds
    return pc.if_else(pc.equal(factors, 1.0), prices, products)


def _share(record: Action) -> str:
    """The same for all series of an ordinary share, since a stock moves between them."""
    return f"{record['symbol']}-EQ" if record["series"] in EQUITY_SERIES else str(record["instrument"])


def _by_share(actions: Iterable[Action]) -> dict[str, list[Action]]:
    """Each action that moves the price once, however many series and sources announced it."""
    notices: defaultdict[str, dict[Notice, Action]] = defaultdict(dict)
    for action in actions:
        if action["price_factor"] != 1:
            text, kinds = action["description"], action["kind"].split("+")
            purpose = parse_purpose(text, has_bonus=BONUS in kinds, has_rights=RIGHTS in kinds)
            last, ex_date, first = (
                to_days(action[name]) for name in ("trade_date", "ex_date", "announced_on")
            )
            notices[_share(action)][Notice(last, 0, ex_date, text, first, purpose)] = action
    return {share: [own[notice] for notice in standing(own)] for share, own in notices.items()}


def _factors(table: Any, actions: Mapping[str, list[Action]], today: date, last: date) -> Any:
    """One for each row. They are worked out once for each instrument's trade date."""
    keys = pc.binary_join_element_wise(table["instrument"], table["trade_date"].cast(pa.string()), "|")
    distinct = pc.unique(keys)
    samples = table.select(["instrument", "symbol", "series", "trade_date"]).take(pc.index_in(distinct, keys))
    factors, unknown = [], dict[str, None]()
    for row in samples.to_pylist():
        later = [
            each for each in actions.get(_share(row), ()) if row["trade_date"] < each["ex_date"] <= today
        ]
        factors.append(prod(each["price_factor"] or 1.0 for each in later))
        unknown |= {
            _describe(each): None for each in later if not each["price_factor"] and each["ex_date"] <= last
        }
    for action in unknown:
        warnings.warn(f"{action} has no factor, so earlier prices are not adjusted for it", stacklevel=4)
    return pa.array(factors, pa.float64()).take(pc.index_in(keys, distinct))


def _describe(action: Action) -> str:
    return f"{action['description']!r} of {action['instrument']} on {action['ex_date']}"
