"""Tests a rule on one day of a future's quotes, its open interest and its company's announcements.

The rule: after an announcement, buy one unit when open interest next rises, and sell when it next falls.
An order is filled by the next quote, at the ask or the bid, so the test never uses a price from the past.

python examples/back_test.py TCS TCS26DEC24FUT 2024-11-28
"""

import argparse
from datetime import date
from decimal import Decimal

from nsebus.client import subscribe, topics
from nsebus.client.records.corporate import Announcement
from nsebus.client.records.fo import OpenInterest, Quote


class Rule:
    """It is told each record in turn, and would work on live records as well."""

    def __init__(self) -> None:
        self.profit = Decimal(0)
        self.bought_at: Decimal | None = None
        self._has_news = self._wants_position = False
        self._open_interest: int | None = None

    def on_announcement(self, announcement: Announcement) -> None:
        print(f"{announcement.ts_event or announcement.ts_recv:%H:%M:%S} news: {announcement.subject!r}")
        self._has_news = True

    def on_open_interest(self, record: OpenInterest) -> None:
        before, self._open_interest = self._open_interest, record.open_interest
        if before is None or record.open_interest is None:
            return
        if record.open_interest > before and self._has_news:
            self._has_news, self._wants_position = False, True
        elif record.open_interest < before:
            self._wants_position = False

    def on_quote(self, quote: Quote) -> None:
        at = f"{quote.ts_event or quote.ts_recv:%H:%M:%S}"
        if self._wants_position and self.bought_at is None and quote.ask_price:
            self.bought_at = quote.ask_price
            print(f"{at} bought at {quote.ask_price:.2f}")
        elif not self._wants_position and self.bought_at is not None and quote.bid_price:
            self.profit, self.bought_at = self.profit + quote.bid_price - self.bought_at, None
            print(f"{at} sold at {quote.bid_price:.2f}")


def back_test(symbol: str, future: str, day: date, speed: float | None) -> None:
    rule = Rule()
    with subscribe(
        (topics.FO_QUOTE, topics.FO_OPEN_INTEREST, topics.CORPORATE_ANNOUNCEMENT),
        instruments=[future, symbol],  # an announcement goes by its symbol
        trade_date=day,
        end="end",
        order="event",
        speed=speed,
    ) as records:
        for record in records:
            match record:
                case Quote():
                    rule.on_quote(record)
                case OpenInterest():
                    rule.on_open_interest(record)
                case Announcement():
                    rule.on_announcement(record)
    still_open = "" if rule.bought_at is None else f", and one unit still held from {rule.bought_at:.2f}"
    print(f"Profit: {rule.profit:.2f} a unit{still_open}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Tests a rule on one day of a future's records.")
    parser.add_argument("symbol")
    parser.add_argument("future")
    parser.add_argument("day", type=date.fromisoformat)
    parser.add_argument(
        "--speed", type=float, help="this many times the exchange's pace; default: full speed"
    )
    back_test(**vars(parser.parse_args()))
