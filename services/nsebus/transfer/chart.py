"""An instrument's candles and volume as a picture."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from nsebus.base.errors import SetupError
from nsebus.base.files import replacing
from nsebus.bus.cluster import Bus
from nsebus.bus.reader.kept import describe_dates
from nsebus.bus.reader.messages import rows
from nsebus.bus.reader.plan import ReadPlan, make_plan
from nsebus.bus.reader.selection import END, START, Selection
from nsebus.bus.reader.spelling import unknown_names
from nsebus.bus.reader.stream import find_stream
from nsebus.client.records.common import Bar
from nsebus.derived.bars.tables import DAY_INTERVAL


def load_bars(bus: Bus, instrument: str, interval: str, selection: Selection) -> list[Bar]:
    """In order of time. With no date or range, intraday bars are those of the instrument's last day."""
    stream = find_stream(bus, f"bars.{interval}")
    plan = make_plan(stream, replace(selection, instruments=frozenset([instrument]), latest=True))
    bars = sorted(map(Bar._make, rows(plan, Bar._fields)), key=lambda bar: bar.start)
    if not bars:
        raise _nothing_to_draw(plan, instrument)
    if interval != DAY_INTERVAL and (selection.start, selection.end) == (START, END):
        bars = [bar for bar in bars if bar.trade_date == bars[-1].trade_date]
    if len(sources := sorted({bar.source for bar in bars})) > 1:
        raise SetupError(f"{instrument} has bars from {' and '.join(sources)}; choose one with --source")
    return bars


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
