from dataclasses import asdict
from typing import Annotated

import typer
from rich.table import Table
from rich.text import Text

from nsebus.base.clock import to_days
from nsebus.base.settings import load_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import SourceDay
from nsebus.cli import selecting
from nsebus.codec.json_lines import to_json
from nsebus.core.manifest import check_manifest
from nsebus.diagnostics.days import DaySummary, summarise_days
from nsebus.reader.days import DayCatalogue
from nsebus.runtime.terminal import show


def command(
    date: selecting.TradeDateOption = None,
    source: selecting.SourceOption = None,
    verify: Annotated[bool, typer.Option("--verify", help="Read every file, to check its digest.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="A line of JSON for each day.")] = False,
) -> None:
    """List each day that was ever loaded: whether it is whole, and where it is kept."""
    only = selecting.parse_trade_date(date)
    bus = Bus(load_settings())
    check_manifest(bus)

    def wants(day: SourceDay) -> bool:
        return source in (None, day.source) and (only is None or day.trade_date == to_days(only))

    days = summarise_days(DayCatalogue.of(bus), wants, verifies=verify)
    if as_json:
        print("".join(f"{to_json(asdict(day))}\n" for day in days), end="")
        return
    table = Table("Trade date", "Source", "Whole", "Kept in", "Open gaps", "Lacks", box=None, pad_edge=False)
    for day in days:
        places = [name for name, has in (("Kafka", day.in_kafka), ("archive", day.in_archive)) if has]
        kept = ", ".join(places) or ("part in each" if day.whole else "-")
        whole = Text("yes", "green") if day.whole else Text("no", "red")
        table.add_row(str(day.trade_date), day.source, whole, kept, str(day.open_gaps), Text(_lacks(day)))
    show(table if days else "No such day was ever loaded.")


def _lacks(day: DaySummary) -> str:
    if not day.lacks:
        return ""
    return f"{', '.join(day.lacks)}: {next(iter(day.lacks.values()))}; {day.remedy}"
