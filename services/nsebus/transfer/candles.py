"""Draws bars as candles, over their volume."""

from collections.abc import Sequence
from itertools import pairwise

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from nsebus.client.records.common import Bar
from nsebus.derived.bar_tables import DAY_INTERVAL

_RISE = "#1a8a74"
_FALL = "#cf4048"
_PARTIAL = "#f2b134"
_GRID = "#e4e6ea"
_BODY = 0.66
_MOST_LABELS = 13
_ROUND_STEPS = (1, 2, 3, 5, 6, 10, 12, 15, 30, 60)


def draw(bars: Sequence[Bar]) -> Figure:
    figure = Figure(figsize=(12, 6.4), dpi=110, layout="constrained")
    has_volume = any(bar.volume is not None for bar in bars)
    heights = (3.4, 1) if has_volume else (1,)
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    places = places_of(bars)
    colours = [_RISE if bar.close >= bar.open else _FALL for bar in bars]
    _candles(panels[0], bars, places, colours)
    panels[0].set_ylabel("Rupees" if has_volume else "Points")
    if has_volume:
        panels[1].bar(places, [bar.volume or 0 for bar in bars], _BODY, color=colours, alpha=0.75)
        panels[1].set_ylabel("Volume")
        panels[1].yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    for panel in panels:
        _dress(panel, [place for place, bar in zip(places, bars, strict=True) if bar.partial])
    _label_times(panels[-1], bars, places)
    _title(panels[0], bars)
    return figure


def places_of(bars: Sequence[Bar]) -> list[int]:
    """An interval with no trade leaves a space, and a night leaves none."""
    places = [0]
    for before, bar in pairwise(bars):
        same_day = bar.trade_date == before.trade_date
        places.append(
            places[-1] + ((bar.start - before.start) // (before.end - before.start) if same_day else 1)
        )
    return places


def _candles(panel: Axes, bars: Sequence[Bar], places: list[int], colours: list[str]) -> None:
    lows = [float(bar.low) for bar in bars]
    highs = [float(bar.high) for bar in bars]
    panel.vlines(places, lows, highs, colours, linewidth=0.9)
    panel.bar(
        places,
        [float(bar.close - bar.open) for bar in bars],
        _BODY,
        [float(bar.open) for bar in bars],
        color=[colour if bar.closed else "white" for bar, colour in zip(bars, colours, strict=True)],
        edgecolor=colours,
        linewidth=0.8,
        zorder=3,
    )
    margin = (max(highs) - min(lows)) * 0.06 or abs(highs[0]) * 0.01 or 1
    panel.set_ylim(min(lows) - margin, max(highs) + margin)
    panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.4f}".removesuffix("00")))


def _dress(panel: Axes, partial_places: list[int]) -> None:
    for place in partial_places:
        panel.axvspan(place - 0.5, place + 0.5, color=_PARTIAL, alpha=0.35, linewidth=0, zorder=0)
    panel.grid(color=_GRID, linewidth=0.8)
    panel.set_axisbelow(True)
    panel.spines[["top", "right"]].set_visible(False)


def _label_times(panel: Axes, bars: Sequence[Bar], places: list[int]) -> None:
    if bars[0].interval == DAY_INTERVAL:
        spelling = "%d %b %Y"
    else:
        spelling = "%H:%M" if bars[0].trade_date == bars[-1].trade_date else "%d %b\n%H:%M"
        panel.set_xlabel("Start of the bar, IST")
    least = (places[-1] + 1) / _MOST_LABELS
    step = next((step for step in _ROUND_STEPS if step >= least), least)
    labels: dict[int, str] = {}
    for place, bar in zip(places, bars, strict=True):
        if not labels or place >= max(labels) + step:
            labels[place] = bar.start.strftime(spelling)
    panel.set_xticks(list(labels), list(labels.values()))
    room = max(1, (12 - places[-1]) / 2)  # so that a lone bar does not fill the picture
    panel.set_xlim(-room, places[-1] + room)


def _title(panel: Axes, bars: Sequence[Bar]) -> None:
    first = bars[0]
    last = bars[-1]
    days = " to ".join(f"{day:%d %b %Y}" for day in sorted({first.trade_date, last.trade_date}))
    title = f"{first.instrument}   {first.interval} bars, {days}, from {first.source}"
    panel.set_title(title, loc="left", fontweight="bold", parse_math=False)
    marks = []
    if any(bar.partial for bar in bars):
        marks.append(Patch(color=_PARTIAL, alpha=0.35, label="Partial: takes in trades from a gap"))
    if not all(bar.closed for bar in bars):
        marks.append(Patch(facecolor="white", edgecolor="grey", label="Forming"))
    if marks:
        panel.legend(handles=marks, loc="lower right", bbox_to_anchor=(1, 0.99), ncols=2, frameon=False)
