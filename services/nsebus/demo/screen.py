"""What the demo shows: tables that move on a terminal, and plain lines elsewhere."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from decimal import Decimal
from typing import Self

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.padding import Padding
from rich.table import Column, Table

from nsebus.base.clock import IST
from nsebus.demo.checks import Check
from nsebus.demo.seen import SourceTotals
from nsebus.simulator.days.day import SimulatedDay

_SHOWN_A_MARKET = 2
_SECONDS_BETWEEN_FRAMES, _SECONDS_BETWEEN_LINES = 0.25, 2
_DIFFERENCES_SHOWN = 3


class Board:
    """Inside a `with` block, shows the quotes and bars of each market's busiest instruments."""

    def __init__(
        self, console: Console, days: Sequence[SimulatedDay], seen: Mapping[str, SourceTotals]
    ) -> None:
        self._console, self._days, self._seen = console, days, seen
        shown: dict[str, str] = {}  # two feeds may carry one instrument
        for day in days:
            unshown = [name for name in day.traded if name not in shown]
            shown |= dict.fromkeys(unshown[:_SHOWN_A_MARKET], day.feed)
        self._watched = [(feed, name) for name, feed in shown.items()]
        self._live = Live(console=console, auto_refresh=False) if console.is_terminal else None
        self._due = 0.0
        self._printed: set[str] = set()

    def __enter__(self) -> Self:
        if self._live:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._draw()
        if self._live:
            self._live.stop()

    def refresh(self) -> None:
        if time.monotonic() >= self._due:
            self._draw()
            self._due = time.monotonic() + (_SECONDS_BETWEEN_FRAMES if self._live else _SECONDS_BETWEEN_LINES)

    def _draw(self) -> None:
        if self._live:
            quotes = _table(("Quotes", "Source"), ("Time", "Last", "Bid", "Ask", "Volume"), self._quotes())
            bars = _table(("1m bars",), ("Start", "Open", "High", "Low", "Close", "Volume"), self._bars())
            self._live.update(Group(quotes, bars, "", *self._progress()), refresh=True)
            return
        lines = [
            *("quote {:<24} {:<9} {} last {} bid {} ask {} volume {}".format(*row) for row in self._quotes()),
            *(
                "bar   {:<24} {} open {} high {} low {} close {} volume {}".format(*row)
                for row in self._bars()
            ),
        ]
        for line in lines:
            if line not in self._printed:
                self._console.out(line)
        self._printed = set(lines)

    def _quotes(self) -> Iterator[Sequence[str]]:
        for source, name in self._watched:
            if quote := self._seen[source].quotes.get(name):
                prices = (f"{quote[f'{side}_price']:.2f}" for side in ("last", "bid", "ask"))
                yield name, source, _clock(quote["ts_event"]), *prices, f"{quote['total_quantity']:,}"

    def _bars(self) -> Iterator[Sequence[str]]:
        for source, name in self._watched:
            if bar := self._seen[source].minute_bars.get(name):
                prices = (f"{bar[price]:.2f}" for price in ("open", "high", "low", "close"))
                yield name, _clock(bar["start"])[:5], *prices, f"{bar['volume']:,}"

    def _progress(self) -> Iterator[str]:
        for day in self._days:
            arrived = sum(self._seen[day.feed].decoded.values())
            yield f"{day.feed:<13}{arrived:>7,} of {day.counts.total():,} messages"


@contextmanager
def step(console: Console, text: str) -> Iterator[None]:
    console.out(f"{text} ...")
    with console.status(""):
        yield


def print_summary(console: Console, checks: Sequence[Check]) -> None:
    rows = (
        (c.source, c.what, _figure(c.simulated), _figure(c.seen), "ok" if c.holds else "DIFFERS")
        for c in checks
    )
    console.print(_table(("Source", "Check"), ("Simulated", "On Kafka", ""), rows))
    failed = [check for check in checks if not check.holds]
    for check in failed:
        for difference in check.differences[:_DIFFERENCES_SHOWN]:
            console.out(f"{check.source} {check.what}: {difference}")
    if failed:
        console.out(f"{len(failed)} of {len(checks)} checks failed.", style="bold red")
    else:
        console.out(f"All {len(checks)} checks hold: Kafka has what the simulator sent.", style="bold green")


def _table(names: Sequence[str], figures: Sequence[str], rows: Iterator[Sequence[str]]) -> Padding:
    table = Table(
        *names,
        *(Column(name, justify="right") for name in figures),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        padding=(0, 1, 0, 0),
        pad_edge=False,
    )
    for row in rows:
        table.add_row(*row)
    return Padding(table, (1, 0, 0, 0), expand=False)


def _figure(value: int | Decimal) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:,.2f}"


def _clock(moment: datetime) -> str:
    return f"{moment.astimezone(IST):%H:%M:%S}"
