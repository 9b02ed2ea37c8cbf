"""An instrument's candles and volume as a picture."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path

from nsebus.base.clock import to_date
from nsebus.base.errors import SetupError
from nsebus.base.files import replacing
from nsebus.bus.cluster import Bus
from nsebus.client.as_of import AsOf
from nsebus.client.intervals import Interval
from nsebus.client.records.common import Bar
from nsebus.reader.days import DayCatalogue
from nsebus.reader.kept import describe_dates
from nsebus.reader.messages import rows
from nsebus.reader.plan import ReadPlan, make_plan
from nsebus.reader.selection import END, START, Selection
from nsebus.reader.spelling import unknown_names
from nsebus.reader.stream import find_stream
from nsebus.transfer.shaping import Shaping, shape

_AS_THEY_ARE = Shaping()


def load_bars(
    bus: Bus, instrument: str, interval: str, selection: Selection, shaping: Shaping = _AS_THEY_ARE
) -> list[Bar]:
    """In order of time. With no date or range, intraday bars are those of the instrument's last day."""
    stream = find_stream(bus, _topic_for(bus, interval))
    if stream.topic.name != f"bars.{interval}":
        shaping = shaping._replace(interval=interval)
    selection = replace(selection, instruments=frozenset([instrument]))
    catalogue = DayCatalogue.of(bus)
    dates = [selection.trade_date]
    if Interval.parse(interval).unit == "m" and (selection.start, selection.end, selection.trade_date) == (
        START,
        END,
        None,
    ):
        plans = catalogue.topic(stream).plans(lambda day: selection.source in (None, day.source))
        last = AsOf.parse(shaping.as_of).day if shaping.as_of else date.max
        days = {to_date(plan.day.trade_date) for plan in plans}
        dates = [*sorted((day for day in days if day <= last), reverse=True)] or dates
    for day in dates:
        followed, table, _ = shape([stream], replace(selection, trade_date=day), shaping)
        plan = make_plan(stream, followed, catalogue=catalogue)
        found = (
            map(Bar._make, rows(plan, Bar._fields))
            if table is None
            else (Bar(**bar) for bar in table.to_pylist())
        )
        bars = sorted(found, key=lambda bar: bar.start)
        if bars:
            break
    if not bars:
        raise _nothing_to_draw(plan, instrument)
    if len(sources := sorted({bar.source for bar in bars})) > 1:
        raise SetupError(f"{instrument} has bars from {' and '.join(sources)}; choose one with --source")
    return bars


def _topic_for(bus: Bus, interval: str) -> str:
    """The one with the longest bars that this interval is made of."""
    wanted = Interval.parse(interval)
    there = [
        Interval.parse(name.removeprefix("bars."))
        for name in bus.partition_counts()
        if name.startswith("bars.")
    ]
    parts = [each for each in there if wanted.is_made_of(each)]
    return f"bars.{max(parts, key=lambda each: (each.unit != 'm', each.number), default=wanted)}"


def save_chart(bars: Sequence[Bar], output: Path) -> None:
    if output.suffix.lower() != ".png":
        raise SetupError(f"a chart is a PNG, and {output} does not say so; end the name in .png")
    if not output.parent.is_dir():
        raise SetupError(f"there is no folder {output.parent}; make it first")
    try:
        from nsebus.transfer.candles import draw
    except ModuleNotFoundError:
        raise SetupError("a chart needs matplotlib; run: pip install matplotlib") from None
    with replacing(output) as draft:
        draw(bars).savefig(draft, format="png")


def _nothing_to_draw(plan: ReadPlan, instrument: str) -> SetupError:
    stream = plan.stream
    if advice := unknown_names([plan]):
        return SetupError(advice[0])
    return SetupError(
        f"{stream.name} has no bars of {instrument} so selected: {describe_dates(stream)}; "
        "check --date, --source and --interval"
    )
