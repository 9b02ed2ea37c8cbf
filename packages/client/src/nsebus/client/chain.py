"""An option chain: every strike of one symbol and expiry, with its open interest and today's prices."""

from collections.abc import Iterable
from datetime import date, datetime
from decimal import Decimal
from os import PathLike
from typing import TYPE_CHECKING, NamedTuple

from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings, load_settings
from nsebus.bus.cluster import Bus
from nsebus.client import topics
from nsebus.client.decoding import record_decoder
from nsebus.client.options import Options, bus_of
from nsebus.client.records.common import Instrument, Latest, LatestOpenInterest
from nsebus.client.tables import catalogue_of
from nsebus.reader.days import DayCatalogue
from nsebus.reader.decoding import readable
from nsebus.reader.messages import rows, selected
from nsebus.reader.plan import make_plans
from nsebus.reader.selection import Selection
from nsebus.reader.spelling import nearest
from nsebus.reader.stream import find_streams

if TYPE_CHECKING:
    from nsebus.client.answers import Reading

Current = Instrument | Latest | LatestOpenInterest
"""What a chain is made from."""

_CALL = "CE"
_PUT = "PE"
_RECORDS: dict[str, type[Current]] = {
    topics.INSTRUMENTS: Instrument,
    topics.LATEST: Latest,
    topics.LATEST_OPEN_INTEREST: LatestOpenInterest,
}


class Leg(NamedTuple):
    """A strike's call or put. Its prices and quantities are today's, and None if it has no quote."""

    instrument: str
    open_interest: int | None
    open_interest_change: int | None
    """Against the contract's newest earlier end-of-day record."""
    volume: int | None
    last_price: Decimal | None
    """None until it has traded today."""
    bid_price: Decimal | None
    bid_quantity: int | None
    ask_price: Decimal | None
    ask_quantity: int | None
    ts_event: datetime | None
    """The exchange's time of the quote."""


class Strike(NamedTuple):
    """A row of a chain. A side with no contract is None."""

    strike_price: Decimal
    call: Leg | None
    put: Leg | None


class OptionChain(NamedTuple):
    """One expiry's strikes, in rising order, and their totals."""

    symbol: str
    source: str
    trade_date: date
    """The newest day of which anything is known. It is what "today" means here."""
    expiry_date: date
    expiry_dates: list[date]
    """All that the symbol has, the nearest first."""
    strikes: list[Strike]
    call_open_interest: int
    put_open_interest: int
    call_volume: int
    put_volume: int


class NoChainError(SetupError):
    """The symbol has no options, or none of that expiry."""


def option_chain(
    symbol: str,
    expiry: date | str | None = None,
    *,
    source: str | None = None,
    as_of: date | datetime | str | None = None,
    archive: str | PathLike[str] | None = None,
    partial: bool = False,
    servers: str | None = None,
    prefix: str | None = None,
    settings: Settings | None = None,
) -> OptionChain:
    """A symbol's option chain, as it stands or as it stood.

        chain = option_chain("NIFTY", as_of="2025-11-14T10:00")

    Args:
        symbol: The underlying, by any symbol that it has had.
        expiry: A date, or YYYY-MM-DD. The default is the nearest.
        source: Needed only if two sources have the symbol.
        as_of: The end of this trade date, or this time. The default is now.
        archive, partial: With `as_of`, as in `history`.
        servers, prefix, settings: Where the topics are, if not where the settings say.

    Returns:
        One expiry's strikes in rising order, each with its call and put.

    Raises:
        NoChainError: The symbol has no options, or none of that expiry.
        IncompleteError: With `as_of`, a day that the chain rests on is not whole.
    """
    wanted = _parse_expiry(expiry)
    settings = settings or load_settings()
    options = Options(servers=servers, prefix=prefix, settings=settings)
    if as_of is not None:
        from nsebus.client.answers import Reading  # pyarrow is slow to import
        from nsebus.client.as_of import AsOf

        reading = Reading(catalogue_of(options, archive, partial), settings, partial, as_of=AsOf.parse(as_of))
        return chain_as_of(reading, symbol, wanted, source)
    if archive is not None:
        raise SetupError("an archive has no chain as it stands now; give as_of too")
    return _current_chain(bus_of(options), symbol, wanted, source)


def chain_as_of(reading: "Reading", symbol: str, expiry: date | None, source: str | None) -> OptionChain:
    """The chain at the reading's moment, made again from the decoded records."""
    from nsebus.client.as_of import as_table  # pyarrow is slow to import

    symbols = frozenset(each.name for each in reading.identities.of_symbol(symbol))
    past = reading.past(Selection(symbols=symbols, source=source, partial=reading.is_partial))
    stood = past.contracts(reading.identities.links)
    records: list[Current] = []
    for topic, record_class in _RECORDS.items():
        table = as_table(topic, stood[topic].values()).select(record_class._fields)
        records += map(
            record_class._make, zip(*(column.to_pylist() for column in table.columns), strict=True)
        )
    if not _options(records):
        raise NoChainError(
            f"no option had the symbol {symbol} on {past.as_of.day}; check the symbol and as_of"
        )
    return build_chain(_newest_symbol(records), records, expiry)


def _current_chain(bus: Bus, symbol: str, expiry: date | None, source: str | None) -> OptionChain:
    streams = find_streams(bus, list(_RECORDS))
    decoders = {stream.name: record_decoder(stream) for stream in streams}

    def current(symbols: Iterable[str]) -> list[Current]:
        plans = make_plans(streams, Selection(symbols=frozenset(symbols), source=source, latest=True))
        return list(readable(lambda each: decoders[str(each.topic())](each.value() or b""), selected(plans)))

    records = current([symbol])
    if not _options(records):
        from nsebus.client.answers import Reading  # pyarrow is slow to import

        tenures = Reading(DayCatalogue.of(bus), bus.settings, False).identities.of_symbol(symbol)
        records = current(each.name for each in tenures) if len(tenures) > 1 else []
    if not _options(records):
        lists = make_plans(streams, Selection(source=source))
        known = {
            name for plan in lists for name, kind in rows(plan, ("symbol", "option_type")) if kind == _CALL
        }
        raise NoChainError(f"no option has the symbol {symbol}; {nearest(symbol, known)}")
    return build_chain(_newest_symbol(records), records, expiry)


def _options(records: Iterable[Current]) -> list[Current]:
    return [each for each in records if each.option_type in (_CALL, _PUT)]


def _newest_symbol(records: Iterable[Current]) -> str:
    return max(_options(records), key=lambda each: each.trade_date).symbol or ""


def build_chain(symbol: str, records: Iterable[Current], expiry: date | None = None) -> OptionChain:
    """From the symbol's current values on `instruments`, `latest` and `latest-open-interest`."""
    contracts = [each for each in records if each.symbol == symbol and each.expiry_date]
    today = max((each.trade_date for each in contracts), default=date.min)
    sources = sorted({each.source for each in contracts if each.trade_date == today})
    if len(sources) > 1:
        raise SetupError(f"{symbol} has contracts from {' and '.join(sources)}; choose one source")
    options = [each for each in contracts if each.source in sources and each.option_type in (_CALL, _PUT)]
    expiries = sorted(
        {each.expiry_date for each in options if each.expiry_date and each.expiry_date >= today}
    )
    if not expiries:
        raise NoChainError(f"{symbol} has no option that is still to expire; check the symbol")
    if (expiry := expiry or expiries[0]) not in expiries:
        raise NoChainError(f"{symbol} has no expiry {expiry}; use {', '.join(map(str, expiries))}")
    known: dict[tuple[Decimal, str | None], list[Current]] = {}
    for each in options:
        if each.expiry_date == expiry and each.strike_price is not None:
            known.setdefault((each.strike_price, each.option_type), []).append(each)
    legs = {key: _leg(own, today) for key, own in known.items()}
    prices = sorted({price for price, _ in legs})
    strikes = [Strike(price, legs.get((price, _CALL)), legs.get((price, _PUT))) for price in prices]
    calls, puts = ([leg for (_, kind), leg in legs.items() if kind == side] for side in (_CALL, _PUT))
    return OptionChain(
        symbol,
        sources[0],
        today,
        expiry,
        expiries,
        strikes,
        call_open_interest=sum(leg.open_interest or 0 for leg in calls),
        put_open_interest=sum(leg.open_interest or 0 for leg in puts),
        call_volume=sum(leg.volume or 0 for leg in calls),
        put_volume=sum(leg.volume or 0 for leg in puts),
    )


def _leg(records: list[Current], today: date) -> Leg:
    leg = Leg._make((records[0].instrument, *[None] * (len(Leg._fields) - 1)))
    for record in records:
        if isinstance(record, LatestOpenInterest):
            # The feed sends open interest when it changes, so an earlier day's still stands.
            change = record.open_interest_change if record.trade_date == today else 0
            leg = leg._replace(open_interest=record.open_interest, open_interest_change=change)
        elif isinstance(record, Latest) and record.trade_date == today:
            volume = 0 if record.pre_open else record.total_quantity  # a pre-open quantity is indicative
            leg = leg._replace(
                volume=volume,
                last_price=record.last_price if volume else None,  # until then it is an earlier day's
                bid_price=record.bid_price,
                bid_quantity=record.bid_quantity,
                ask_price=record.ask_price,
                ask_quantity=record.ask_quantity,
                ts_event=record.ts_event,
            )
    return leg


def _parse_expiry(expiry: date | str | None) -> date | None:
    if not isinstance(expiry, str):
        return expiry.date() if isinstance(expiry, datetime) else expiry
    try:
        return date.fromisoformat(expiry)
    except ValueError:
        raise SetupError(f"{expiry!r} is no expiry date; write it as 2024-11-28") from None
