"""`history`: a topic's past as one table."""

from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, time
from typing import Any

from nsebus.base.clock import IST, now, to_datetime
from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings, load_settings
from nsebus.bus.archive import require_pyarrow
from nsebus.bus.reader.selection import Selection
from nsebus.client.options import Options, names_of
from nsebus.derived.actions.derivation import ACTIONS

Moment = date | datetime | str


def history(
    topic: str,
    instruments: Iterable[str] | None = None,
    symbols: Iterable[str] | None = None,
    source: str | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    adjust: bool = False,
    exact: bool = False,
    *,
    servers: str | None = None,
    prefix: str | None = None,
    settings: Settings | None = None,
) -> Any:
    """A `pyarrow.Table` in order of the exchange's time, from the archive and from Kafka, each record once.

    `start` and `end` are dates or times, in IST unless they have a zone. What stands at `end` is left out.
    `adjust` corrects earlier prices and volumes for bonuses, splits and consolidations.
    Prices are doubles, or decimals with `exact`.
    """
    require_pyarrow("history")
    from nsebus.bus.archive.query import Query, with_doubles
    from nsebus.client.adjusting import adjusted
    from nsebus.client.reading import read_table

    selection = Selection(instruments=names_of(instruments), symbols=names_of(symbols), source=source)
    query, settings = Query(selection, _moment(start), _moment(end)), settings or load_settings()
    options = Options(servers=servers, prefix=prefix, settings=settings)
    table = read_table(options, topic, query)
    table = table if exact else with_doubles(table)
    if not adjust:
        return table
    actions = read_table(options, ACTIONS.name, Query(Selection())).to_pylist()
    return adjusted(table, actions, today=to_datetime(now()).date(), last=query.last_date)


def _moment(given: Moment | None) -> datetime | None:
    if isinstance(given, str):
        with suppress(ValueError):
            given = datetime.fromisoformat(given.strip())
    if isinstance(given, datetime):
        return given if given.tzinfo else given.replace(tzinfo=IST)
    if isinstance(given, date):
        return datetime.combine(given, time(), IST)
    if given is not None:
        raise SetupError(f"{given!r} is no date or time; write it as 2025-11-14 or 2025-11-14 09:15")
    return None
