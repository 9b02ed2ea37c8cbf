"""A simulated FO day, sent at a steady rate for as long as the faults last."""

import threading

from nsebus.base.clock import now, trade_date_at
from nsebus.simulator.days.day import FULL_DAY_MINUTES, Batch, Day
from nsebus.simulator.days.fo import fo_day
from nsebus.simulator.exchange import Exchange
from nsebus.simulator.faults import DATA_FAULTS, Faults, plan

_MESSAGES_A_SECOND = 60
_QUOTES_A_MINUTE = 600  # of the simulated day, which puts several instruments in most batches
_CONTRACTS = 60
_SECONDS_IN_HAND = 60
_QUOTES_A_MISHAP = 1000


class Feed:
    """The exchange also drops, repeats, reorders and corrupts batches, so checkpoints have gaps to keep."""

    def __init__(self, exchange: Exchange, seed: int, seconds: int) -> None:
        """`seconds` is a guess at how long it is needed."""
        quotes = _MESSAGES_A_SECOND * (seconds + _SECONDS_IN_HAND)
        minutes = min(FULL_DAY_MINUTES, quotes // _QUOTES_A_MINUTE)
        self._date = trade_date_at(now())
        day = fo_day(self._date, seed, contracts=_CONTRACTS, quotes=quotes, minutes=minutes, all_trade=True)
        mishaps = Faults(dict.fromkeys(DATA_FAULTS, quotes // _QUOTES_A_MISHAP), seed)
        steps = plan("fo", day.batches, mishaps, DATA_FAULTS)
        self.batches = [batch for step in steps for batch in step.sent if isinstance(batch, Batch)]
        self.numbers = {batch.data: batch.numbers for batch in day.batches}
        self.sent = 0
        self._messages_left = sum(len(batch.numbers) for batch in self.batches)
        self._exchange = exchange
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._trickle, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def finish(self) -> None:
        """Sends the rest of the day at once."""
        self.close()
        self._send(len(self.batches) - self.sent)

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()

    def _trickle(self) -> None:
        pause = 0.0
        while self.sent < len(self.batches) - 1 and not self._closing.wait(pause):
            messages = len(self.batches[self.sent].numbers)
            # It slows down rather than run out, when recovery takes longer than was guessed.
            pause = messages / min(_MESSAGES_A_SECOND, self._messages_left / _SECONDS_IN_HAND)
            self._messages_left -= messages
            self._send(1)

    def _send(self, count: int) -> None:
        self._exchange.play([Day("fo", self._date, self.batches[self.sent : self.sent + count])], wait=False)
        self.sent += count
