"""Starts everything, plays the day, and waits for it to come out at the far end."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from datetime import date
from urllib.parse import urlencode

from rich.console import Console

from nsebus.base.clock import MINUTE, SECOND, now, trade_date_at
from nsebus.base.errors import UnavailableError
from nsebus.base.settings.cluster import Kafka
from nsebus.base.settings.source import FEEDS
from nsebus.base.waiting import Deadline
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import kept_ranges
from nsebus.core.progress import wait_for_processors
from nsebus.demo.checks import Check, check_day, has_arrived
from nsebus.demo.sandbox import interruptible, temporary_home, temporary_prefix
from nsebus.demo.screen import Board, print_summary, step
from nsebus.demo.watcher import Watcher
from nsebus.localstack.kafka.local import local_kafka
from nsebus.localstack.options import require_gateway
from nsebus.localstack.supervisor import Supervisor, running_services
from nsebus.runtime.ports import free_port
from nsebus.simulator.days.catalogue import Size, make_day
from nsebus.simulator.days.day import SimulatedDay
from nsebus.simulator.exchange import Exchange, timetable
from nsebus.simulator.faults import Faults
from nsebus.simulator.programme import choose_transports
from nsebus.transfer.waiting import wait_until_decoded

_SERVICES = (("decode",), ("process",), *(("receive", feed) for feed in FEEDS))
_QUOTES_A_MINUTE = 200
_PATIENCE_SECONDS, _PATIENCE_WITH_FAULTS = 45, 8
_HANG_SECONDS = 120


def run_demo(
    kafka: Kafka, console: Console, *, seconds: float, minutes: int, faults: Faults, stays: bool = False
) -> bool:
    """Whether every check holds. With `stays` it also runs the gateway, and ends only when interrupted."""
    if stays:
        require_gateway()
    is_local = not kafka.bootstrap_servers
    with interruptible(), ExitStack() as stack:
        home = stack.enter_context(temporary_home())
        if is_local:
            with step(console, "Starting a local Kafka (the first run downloads it)"):
                kafka = kafka.model_copy(update={"bootstrap_servers": stack.enter_context(local_kafka(home))})
        with step(console, "Starting the simulator, five receivers, a decoder and a processor"):
            exchange = stack.enter_context(Exchange(home / "simulator", choose_transports(FEEDS, ()), faults))
            bus = stack.enter_context(temporary_prefix(kafka, exchange.sources, tidy=not is_local))
            services = stack.enter_context(running_services(bus.settings, *_SERVICES))
            pipeline = _Pipeline(bus, services, stack.enter_context(closing(Watcher(bus))))
            gateway = _start_gateway(bus, services) if stays else None
            pipeline.wait_until_ready()
            today = _settled_date(seconds)
            size = Size(quotes=_QUOTES_A_MINUTE * minutes, securities=20, companies=4, minutes=minutes)
            days = [make_day(feed, today, faults.seed, size) for feed in FEEDS]
        console.out(
            f"Playing a day of {minutes} minutes in {seconds:g} s, to {bus.topic('*')} at {bus.servers}"
        )
        if gateway:
            busiest = urlencode({"name": next(iter(days[0].traded))})
            console.out(f"Watch it at {gateway}/#instrument?{busiest}")
        with Board(console, days, pipeline.watcher.seen) as board:
            playing = exchange.start(days, speed=max(timetable(days, 1).values()) / seconds)
            while not playing.done():
                pipeline.turn(board)
            playing.result()
            checks = pipeline.settle(
                days, board, _PATIENCE_WITH_FAULTS if faults.counts else _PATIENCE_SECONDS
            )
        print_summary(console, checks)
        if gateway:
            console.out(f"The day is over. {gateway} stays up until Ctrl-C.")
        while gateway:
            services.check()
            time.sleep(0.5)
    return all(check.holds for check in checks)


def _start_gateway(bus: Bus, services: Supervisor) -> str:
    port = free_port()  # the usual port is left for `nsebus up`, which may start meanwhile
    services.start_service(bus.settings, ("gateway", "--port", str(port)))
    return bus.settings.gateway.url(port)


def _settled_date(seconds: float) -> date:
    """Waits out the turn of the trade date if it is near, since receivers would split the day in two."""
    day = trade_date_at(now() + int(seconds * SECOND) + MINUTE)
    while trade_date_at(now()) < day:
        time.sleep(0.5)
    return day


class _Pipeline:
    def __init__(self, bus: Bus, services: Supervisor, watcher: Watcher) -> None:
        self.watcher = watcher
        self._bus = bus
        self._services = services

    def wait_until_ready(self) -> None:
        """Multicast waits for nobody, so every receiver must have connected or joined first."""
        self._services.wait_until_healthy(self._services.children)
        deadline = Deadline(_HANG_SECONDS)
        while absent := [feed for feed in FEEDS if not self.watcher.seen[feed].is_connected]:
            self._check(deadline, f"the receiver of {absent[0]} does not connect")
            self.watcher.poll()

    def turn(self, board: Board) -> None:
        self._services.check()
        self.watcher.poll()
        board.refresh()

    def settle(self, days: Sequence[SimulatedDay], board: Board, patience: float) -> list[Check]:
        """The checks, once all is flushed and either they hold or nothing has come for `patience` seconds."""
        seen, intervals = self.watcher.seen, self._bus.settings.bars.intervals
        while True:
            self.turn(board)
            is_quiet = self.watcher.quiet_seconds > patience
            if is_quiet or all(has_arrived(day, seen[day.feed]) for day in days):
                self._flush(board)
                checks = [check for day in days for check in check_day(day, seen[day.feed], intervals)]
                if all(check.holds for check in checks) or (
                    is_quiet and self.watcher.quiet_seconds > patience
                ):
                    return checks

    def _flush(self, board: Board) -> None:
        deadline = Deadline(_HANG_SECONDS)

        def keep_watching() -> None:
            self._check(deadline, "the decoder or the processor is stuck")
            self.turn(board)

        raw = {feed: (self._bus.raw_topic(feed), 0) for feed in FEEDS}
        kept = kept_ranges(self._bus, raw.values())
        for feed, partition in raw.items():
            wait_until_decoded(self._bus, feed, kept[partition].stop, keep_watching)
        wait_for_processors(self._bus, keep_watching)
        self.watcher.catch_up()

    def _check(self, deadline: Deadline, complaint: str) -> None:
        self._services.check()
        if deadline.passed:
            raise UnavailableError(f"{complaint}; run nsebus simulate and nsebus up to read their logs")
