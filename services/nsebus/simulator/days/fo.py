"""A day of futures and options."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from random import Random
from typing import Any

from nsebus.base.clock import MINUTE, SECOND, to_datetime
from nsebus.base.naming import instrument_name
from nsebus.base.settings import Feed
from nsebus.codec.encoding import encode
from nsebus.feeds import fo
from nsebus.simulator.days.batching import Batcher
from nsebus.simulator.days.books import Book
from nsebus.simulator.days.changes import NO_CHANGES, InstrumentChanges
from nsebus.simulator.days.contracts import Contract, list_contracts, trade_weights
from nsebus.simulator.days.day import FULL_DAY_MINUTES, FoVersion, SimulatedDay, Size, session_of
from nsebus.simulator.days.prices import Walk
from nsebus.simulator.days.trading import TICK, Traded, TradingHours, rupees

Sent = tuple[int, str, bytes]
"""A message's time, code and data."""

_WITHOUT_TRADE = 0.25
_TRADES_PER_INTEREST = 25
_QUOTES_PER_SPREAD = 100
_MARKETS = [{"market_type": kind, "eligible": kind == "N", "open": True} for kind in "NOSA"]


def make_day(_feed: Feed, day: date, seed: int, size: Size) -> SimulatedDay:
    return fo_day(
        day,
        seed,
        contracts=size.contracts,
        quotes=size.quotes,
        minutes=size.minutes,
        version=size.fo_version,
        changes=InstrumentChanges.on(day, size.changes_from),
    )


def fo_day(
    day: date,
    seed: int = 0,
    *,
    contracts: int = 2000,
    quotes: int = 50_000,
    minutes: int = FULL_DAY_MINUTES,
    all_trade: bool = False,
    per_batch: int = 20,
    compress: bool = True,
    version: FoVersion = "1.1",
    changes: InstrumentChanges = NO_CHANGES,
) -> SimulatedDay:
    """With `all_trade`, the first quotes are a trade in each contract; otherwise many never trade."""
    random, session = Random(f"fo {day} {seed}"), session_of(day, minutes)
    books = _open_books(list_contracts(day, contracts, Random(seed)), changes, session, random)
    made = SimulatedDay("fo", day)
    batcher = Batcher(made, per_batch, compress=compress)
    kinds: dict[str, tuple[str | None, int]] = {"FR": (None, fo.code("FR"))}
    kinds |= {fo.letters(code): (layout.topic, code) for code, layout in fo.MESSAGES.items()}
    is_newer = version != "1.1"
    for at, letters, data in itertools.chain(
        _pre_open(books, session) if is_newer else _master(books, session),
        _opening(session),
        _trading(books, session, quotes, len(books) if all_trade else 0, random),
        _reference_prices(books, session) if is_newer else (),
        _closing(books, session),
    ):
        topic, code = kinds[letters]
        batcher.add(at, fo.STREAM, topic, code, data, checked=code not in fo.UNCHECKED_CODES)
    batcher.flush()
    made.traded = {book.instrument: book.traded for book in books if book.traded.minutes}
    return made


def _open_books(
    usual: Sequence[Contract], changes: InstrumentChanges, session: TradingHours, random: Random
) -> list[Book]:
    contracts = [contract.after(changes) for contract in usual]
    underlyings = dict.fromkeys(contract.underlying for contract in contracts)
    spots = {underlying: Walk(random, session.open, underlying.spot) for underlying in underlyings}
    books = []
    for before, contract in zip(usual, contracts, strict=True):
        price, band = contract.price(contract.underlying.spot), contract.underlying.spot // 50 * TICK
        master = {
            "token": before.token,
            "category": "1",
            "low_price_range": rupees(max(price - band, TICK)),
            "high_price_range": rupees(price + band),
            "markets": _MARKETS,
        }
        books.append(Book(contract, master, spots[contract.underlying], session))
    return books


def _master(books: Sequence[Book], session: TradingHours) -> Iterator[Sent]:
    return _counted(session.open - 10 * SECOND, "FT", [book.listing for book in books])


def _pre_open(books: Sequence[Book], session: TradingHours) -> Iterator[Sent]:
    """The longer master, and a quote for each future whose quantity is only indicative."""
    at = session.open - 15 * MINUTE
    masters = [encode(fo.CONTRACT, book.master | _terms(book.contract)) for book in books]
    yield from _counted(at - 10 * SECOND, "FT", masters)
    yield _sent(at, "PO", {"market_type": "N"})
    for book in (book for book in books if not book.contract.option_type):
        price = rupees(book.traded.previous_close)
        record = dict.fromkeys(("bid_price", "ask_price", "last_price", "open_price", "close_price"), price)
        quantity = 10 * book.contract.underlying.lot
        extra = {"market_type": "N", "ts_event": to_datetime(at + MINUTE), "total_quantity": quantity}
        yield _sent(at + MINUTE, "PN", book.contract.fields() | record | extra)
    yield _sent(at + 8 * MINUTE, "PC", {"market_type": "N"})


def _opening(session: TradingHours) -> Iterator[Sent]:
    yield _sent(session.open, "FO", {"market_type": "N"})
    yield _sent(session.open, "FB", {"message_code": "NSE", "text": "This market is simulated."})


def _trading(
    books: Sequence[Book], session: TradingHours, quotes: int, forced: int, random: Random
) -> Iterator[Sent]:
    chance = random.random
    traders = random.choices(books, trade_weights(len(books)), k=quotes)
    traders[:forced] = books[: min(forced, quotes)]
    spreads = _spreads(books, session)
    for number, book in enumerate(traders):
        at = _time_of(number / quotes, session)
        trades = number < forced or chance() >= _WITHOUT_TRADE
        if not trades:  # market makers requote every contract, however seldom it trades
            book = books[int(chance() * len(books))]
        bid = book.fair_price(at)
        if trades:
            quantity = book.contract.underlying.lot * int(1 + random.expovariate(0.5))
            book.traded.trade(at, bid + TICK * (chance() < 0.5), quantity)
            book.open_interest = max(0, book.open_interest + (quantity if chance() < 0.55 else -quantity))
        yield at, "FN", book.quote(at, bid, 1 + int(chance() * 40), 1 + int(chance() * 40))
        if trades and number % _TRADES_PER_INTEREST == 0:
            yield at, "FI", book.interest(at)
        if spreads and number % _QUOTES_PER_SPREAD == 0:
            yield _spread_quote(at, *random.choice(spreads))


def _time_of(part: float, session: TradingHours) -> int:
    """When that part of the day's quotes has been sent: the open and the close are the busiest."""
    elapsed = (part - 0.08 * math.sin(2 * math.pi * part)) * (session.close - session.open)
    return session.open + int(elapsed / SECOND) * SECOND


def _spreads(books: Sequence[Book], session: TradingHours) -> list[tuple[Book, Book, Traded]]:
    futures = sorted(
        (book for book in books if not book.contract.option_type), key=lambda book: book.contract[:2]
    )
    pairs = itertools.pairwise(futures)
    return [(a, b, Traded(session, 0)) for a, b in pairs if a.contract.underlying == b.contract.underlying]


def _spread_quote(at: int, near: Book, far: Book, traded: Traded) -> Sent:
    difference, lot = far.fair_price(at) - near.fair_price(at), near.contract.underlying.lot
    traded.trade(at, difference, lot)
    record = {f"{name}_difference": value for name, value in traded.so_far().items()} | {
        "leg1": near.contract.fields(),
        "leg2": far.contract.fields(),
        "ts_event": to_datetime(at),
        "bid_price": rupees(difference),
        "bid_quantity": lot,
        "ask_price": rupees(difference + TICK),
        "ask_quantity": 2 * lot,
        "total_quantity": traded.day.volume,
    }
    return _sent(at, "FP", record)


def _reference_prices(books: Sequence[Book], session: TradingHours) -> Iterator[Sent]:
    """The closing auction's. Their layout is not known, so these bytes are made up."""
    for book in (book for book in books if not book.contract.option_type):
        yield session.close, "FR", f"{book.instrument:25}{rupees(book.traded.day.close):10}".encode()


def _closing(books: Sequence[Book], session: TradingHours) -> Iterator[Sent]:
    yield _sent(session.close, "FC", {"market_type": "N"})
    at = session.close + 30 * MINUTE
    unlisted = books[-1].contract._replace(strike=books[-1].contract.underlying.spot * 9, option_type="CE")
    for letters, contract in (("FA", unlisted), ("FM", books[0].contract), ("FD", books[-1].contract)):
        yield from _counted(at, letters, [_change(at, contract)])
    yield from _counted(at, "FS", [_end_of_day(book) for book in books if book.traded.minutes])
    yield _sent(at + SECOND, "FE", {})


def _terms(contract: Contract) -> dict[str, Any]:
    return contract.fields() | {
        "description": instrument_name(fo.CONTRACT.naming, contract.fields())[:25],
        "lot_size": contract.underlying.lot,
        "tick_size": rupees(TICK),
        "maturity_date": contract.expiry,
    }


def _change(at: int, contract: Contract) -> bytes:
    return encode(fo.CONTRACT_CHANGE, _terms(contract) | {"market_type": "N", "updated_at": to_datetime(at)})


def _end_of_day(book: Book) -> bytes:
    record = book.contract.fields() | book.traded.at_end_of_day()
    record |= {
        "market_type": "N",
        "settlement_price": record["close_price"],
        "open_interest": book.open_interest,
        "open_interest_change": book.open_interest - book.opening_interest,
    }
    return encode(fo.EOD, record)


def _counted(at: int, letters: str, messages: Sequence[bytes]) -> Iterator[Sent]:
    yield from ((at, letters, data) for data in messages)
    yield _sent(at, "FZ", {"code": letters, "announced": len(messages)})


def _sent(at: int, letters: str, record: Mapping[str, Any]) -> Sent:
    return at, letters, encode(fo.MESSAGES[fo.code(letters)], record)
