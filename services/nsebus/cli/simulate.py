import itertools
import math
import time
from pathlib import Path
from typing import Annotated

import structlog
import typer

from nsebus.base.clock import now, trade_date_at
from nsebus.base.settings import load_settings
from nsebus.base.settings.root import home
from nsebus.base.settings.source import FEEDS
from nsebus.cli.options import DateOption, parse_date, parse_feed
from nsebus.feeds.catalogue import SPECS
from nsebus.runtime.ports import free_port
from nsebus.runtime.service import running
from nsebus.simulator import programme
from nsebus.simulator.days.catalogue import Size
from nsebus.simulator.days.corporate import V2_CODES
from nsebus.simulator.days.day import FoVersion
from nsebus.simulator.exchange import Exchange
from nsebus.simulator.faults import Fault, Faults
from nsebus.simulator.outlets.outlet import Network
from nsebus.simulator.output import place_of, write_day
from nsebus.simulator.wiring import settings_block

log = structlog.get_logger(__name__)

_USUAL = Size()
_USUAL_PORT = 9400
_FAULT_HELP = f"NAME or NAME=TIMES a day; may be repeated. Names: {', '.join(Fault)}, all."


def command(
    feed: Annotated[list[str] | None, typer.Option(help="May be repeated. Default: all.")] = None,
    transport: Annotated[
        list[str] | None, typer.Option(help="multicast or folder, for the feeds that can come so.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option(help="Write a capture or folder here; serve nothing.")
    ] = None,
    speed: Annotated[float, typer.Option(min=0, help="Times real time; 0 is as fast as possible.")] = 60,
    seed: Annotated[int, typer.Option(help="The same seed and date give the same day.")] = 0,
    date: DateOption = None,
    days: Annotated[int, typer.Option(min=1, max=1000, help="Weekdays to play in a row.")] = 1,
    contracts: Annotated[int, typer.Option(min=1, max=1_000_000, help="FO contracts.")] = _USUAL.contracts,
    quotes: Annotated[int, typer.Option(min=0, help="FO quotes a day.")] = _USUAL.quotes,
    securities: Annotated[
        int, typer.Option(min=1, max=1_000_000, help="Cash securities.")
    ] = _USUAL.securities,
    companies: Annotated[
        int, typer.Option(min=1, max=10_000, help="Companies that file.")
    ] = _USUAL.companies,
    minutes: Annotated[int, typer.Option(min=1, max=_USUAL.minutes, help="Of trading.")] = _USUAL.minutes,
    fo_version: Annotated[
        FoVersion, typer.Option(help="1.11 adds the longer master, a pre-open and reference prices.")
    ] = _USUAL.fo_version,
    changes: Annotated[
        bool,
        typer.Option("--changes", help="Rename, re-strike and split instruments on days 2 to 5."),
    ] = False,
    fault: Annotated[list[str] | None, typer.Option(help=_FAULT_HELP)] = None,
    fault_seconds: Annotated[float, typer.Option(min=0, help="How long a silence or a slow file lasts.")] = 3,
    host: Annotated[
        str, typer.Option(help="The IPv4 address to listen on and to multicast from.")
    ] = "127.0.0.1",
    port: Annotated[
        int | None,
        typer.Option(min=1, max=65_500, help=f"The first port. Default: free ones from {_USUAL_PORT}."),
    ] = None,
    ttl: Annotated[int, typer.Option(min=0, max=255, help="Multicast hops; 0 stays on this machine.")] = 0,
    folder: Annotated[
        Path | None, typer.Option(help="For its settings, keys and files. Default: NSEBUS_HOME/simulator.")
    ] = None,
    wait: Annotated[bool, typer.Option(help="Hold the day until a client logs in.")] = True,
    linger: Annotated[float, typer.Option(min=0, help="Seconds to serve on after the last day.")] = math.inf,
) -> None:
    """Stand in for NSE: play made-up days on real sockets, and print the settings that connect to them."""
    today = trade_date_at(now())
    transports = programme.choose_transports(map(parse_feed, feed or FEEDS), transport or ())
    dates = programme.run_of_dates(days, parse_date(date), today)
    size = Size(contracts, quotes, securities, companies, minutes, fo_version, dates[0] if changes else None)
    asked = programme.Programme(list(transports), dates, seed, size)
    faults = Faults(programme.parse_faults(fault or ()), seed, fault_seconds)
    if output:
        for day in itertools.chain.from_iterable(asked.days()):
            path = place_of(day, output, is_alone=len(transports) == days == 1)
            write_day(day, path, faults)
            print(f"{path}: {day.counts.total():,} messages of {day.feed} for {day.date}")
        if named := {name: {"codes": V2_CODES} for name in transports if SPECS[name].names_its_codes}:
            print(f"\nIts made-up codes, for nsebus.toml:\n{settings_block(named)}")
        return

    ports = itertools.count(port or _USUAL_PORT)
    network = Network(host, next_port=lambda: next(ports) if port else free_port(next(ports)), ttl=ttl)
    settings_file = (folder or home() / "simulator") / "nsebus.toml"
    with (
        running("simulator", load_settings().monitor) as lifecycle,
        Exchange(settings_file.parent, transports, faults, network) as exchange,
    ):
        block = programme.write_settings(exchange, settings_file, dates[0] if dates[0] < today else None)
        print(block, flush=True)
        log.info("serving", settings=str(settings_file), waits_for_login=wait)
        pace = speed or math.inf
        for day in programme.play(exchange, asked, pace, wait=wait, lifecycle=lifecycle):
            log.info("played", feed=day.feed, date=str(day.date), messages=day.counts.total())
        leaves_at = time.monotonic() + linger
        while time.monotonic() < leaves_at and not lifecycle.stopping.wait(0.2):
            lifecycle.progress()
