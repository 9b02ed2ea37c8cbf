import re
from pathlib import Path
from typing import Annotated

import typer

from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.cli import selecting
from nsebus.reader.selection import END, START, Selection
from nsebus.transfer.chart import load_bars, save_chart
from nsebus.transfer.shaping import Shaping


def command(
    instrument: Annotated[
        str, typer.Argument(help="Such as TCS-EQ, NIFTY-I, NIFTY26DEC24FUT or 'NIFTY 50'.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The PNG. Default: the instrument's name.")
    ] = None,
    interval: Annotated[str, typer.Option(help="Such as 1m, 3m, 1d or 1w.")] = "5m",
    date: selecting.TradeDateOption = None,
    start: selecting.FromOption = None,
    end: selecting.ToOption = None,
    source: selecting.SourceOption = None,
    partial: selecting.PartialOption = False,
    adjust: selecting.AdjustOption = False,
    no_follow: selecting.NoFollowOption = False,
    as_of: selecting.AsOfOption = None,
) -> None:
    """Draw an instrument's candles and volume, marking partial bars. The default is its last day."""
    selection = Selection(
        start or START, end or END, selecting.parse_trade_date(date), source=source, partial=partial
    )
    bars = load_bars(
        Bus(load_settings()), instrument, interval, selection, Shaping(adjust, not no_follow, None, as_of)
    )
    output = output or Path(re.sub(r"[^\w-]", "_", instrument) + ".png")
    save_chart(bars, output.expanduser())
    selecting.tell_left_out([])
    print(f"Drew {len(bars)} bars, {sum(bar.partial for bar in bars)} of them partial, to {output}.")
