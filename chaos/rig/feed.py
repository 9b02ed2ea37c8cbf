"""One feed's simulated day, sent at a steady rate for as long as the faults last."""

import threading
import time
from collections import Counter
from datetime import date

from chaos.checker import Input
from nsebus.base.settings import Feed
from nsebus.simulator.days.catalogue import Size, make_day
from nsebus.simulator.days.day import FULL_DAY_MINUTES, Event, SimulatedDay
from nsebus.simulator.days.fo import fo_day
from nsebus.simulator.exchange import Exchange
from nsebus.simulator.faults import DATA_FAULTS, Faults, plan

_SECONDS_IN_HAND = 60
_HALF_SPEED_SECONDS = 3
_QUOTES_A_SECOND = 60
_QUOTES_A_MINUTE = 600  # of the simulated day, which puts several instruments in most batches
_CONTRACTS = 60
_SECONDS_A_FILE = 1.5  # of each kind
_SECONDS_A_COMPANY = 15  # which sends about twenty batches
_SECONDS_A_MISHAP = {"fo": 16}
_USUAL_SECONDS_A_MISHAP = 80


def day_lasting(feed: Feed, today: date, seed: int, seconds: int) -> SimulatedDay:
    if feed == "fo":
        quotes = _QUOTES_A_SECOND * seconds
        minutes = min(FULL_DAY_MINUTES, quotes // _QUOTES_A_MINUTE)
        return fo_day(today, seed, contracts=_CONTRACTS, quotes=quotes, minutes=minutes, all_trade=True)
    minutes = min(FULL_DAY_MINUTES, int(seconds / _SECONDS_A_FILE))
    return make_day(
        feed, today, seed, Size(securities=8, companies=seconds // _SECONDS_A_COMPANY, minutes=minutes)
    )


class LiveFeed:
    """The exchange also drops, repeats, reorders and corrupts some of it, so there are gaps to keep."""

    def __init__(self, exchange: Exchange, feed: Feed, today: date, seed: int, seconds: int) -> None:
        """`seconds` is a guess at how long it is needed."""
        self._seconds = seconds + _SECONDS_IN_HAND
        self.day = day_lasting(feed, today, seed, self._seconds)
        times = max(1, self._seconds // _SECONDS_A_MISHAP.get(feed, _USUAL_SECONDS_A_MISHAP))
        mishaps = Faults(dict.fromkeys(DATA_FAULTS, times), seed)
        steps = [
            (step.event.at, position, outlet, step)
            for outlet in exchange.outlets[feed]
            for position, step in enumerate(
                plan(feed, outlet.events(self.day), mishaps, DATA_FAULTS, outlet.route)
            )
        ]
        self._steps = [(outlet, step) for *_, outlet, step in sorted(steps, key=lambda each: each[:2])]
        self._done, self._hurried_at = 0, time.monotonic()
        self.sent: list[Event] = []
        self._exchange = exchange
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._trickle, daemon=True)

    @property
    def is_resent(self) -> bool:
        """Whether a receiver can ask again for the batches that it missed."""
        return self.day.feed == "corporate-v1"

    @property
    def awaited(self) -> list[bytes]:
        """What a spool holds once its receiver has come to the end of the day."""
        return [self.day.batches[-1].data] if self.day.batches else [file.data for file in self.sent]

    @property
    def has_run_out(self) -> bool:
        """The last step is kept for `finish`, when every receiver is there to take it."""
        return self._done >= len(self._steps) - 1

    def account(self) -> Input:
        """The exchange's own account of what it sent."""
        day, records = self.day, Counter[bytes]()
        for file in () if day.batches else day.files:
            records[file.data] += file.records  # two days' masters may be alike
        return Input(
            numbers={batch.data: [(batch.stream, at) for at in batch.numbers] for batch in day.batches},
            records=records,
            recoverable=[
                each.data for each in (day.batches if self.is_resent else self.sent if records else ())
            ],
        )

    def start(self) -> None:
        self._thread.start()

    def hurry(self) -> None:
        """Says that fresh data is wanted now."""
        self._hurried_at = time.monotonic()

    def finish(self) -> None:
        """Sends the rest of the day at once."""
        self.close()
        while self._done < len(self._steps):
            self._send_next()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()

    def _trickle(self) -> None:
        """If the run outlasts the guess, the part in hand is sent ever more slowly after each `hurry`."""
        tick, due = self._seconds / len(self._steps), 0.0
        while not self.has_run_out and not self._closing.wait(tick):
            is_short = (len(self._steps) - self._done) * tick < _SECONDS_IN_HAND
            due += 1 / (1 + (time.monotonic() - self._hurried_at) / _HALF_SPEED_SECONDS) if is_short else 1
            if due >= 1:
                due -= 1
                self._send_next()

    def _send_next(self) -> None:
        outlet, step = self._steps[self._done]
        self._exchange.perform(outlet, step)
        self.sent += step.sent
        self._done += 1
