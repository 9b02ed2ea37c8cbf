"""What a benchmark gives back, and how it is printed."""

from collections.abc import Callable, Sequence
from statistics import median
from typing import NamedTuple

HEADING = "| Work | nsebus | Baseline | | Ratio | Target | Holds |\n|---|---|---|---|---|---|---|"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _with_spread(values: Sequence[float], unit: str) -> str:
    spread = f" ({_figure(min(values))} to {_figure(max(values))})" if len(values) > 1 else ""
    return f"{_figure(median(values))}{unit}{spread}"


class Ratio(NamedTuple):
    work: str
    ours: Sequence[float]
    baseline_name: str
    baseline: Sequence[float]
    target: float
    unit: str = "/s"
    at_most: bool = False

    @property
    def ratio(self) -> float:
        return median(self.ours) / median(self.baseline)

    @property
    def holds(self) -> bool:
        return self.ratio <= self.target if self.at_most else self.ratio >= self.target

    def cells(self) -> list[str]:
        ours, baseline = (_with_spread(values, self.unit) for values in (self.ours, self.baseline))
        target = f"{'at most ' * self.at_most}{self.target:g}"
        return [self.work, ours, self.baseline_name, baseline, f"{self.ratio:.3g}", target]


class Limit(NamedTuple):
    work: str
    ours: Sequence[float]
    limit: float
    unit: str

    @property
    def holds(self) -> bool:
        return median(self.ours) < self.limit

    def cells(self) -> list[str]:
        return [self.work, _with_spread(self.ours, self.unit), "", "", "", f"under {self.limit:g}{self.unit}"]


class Figure(Ratio):
    """A ratio that has no target."""

    @classmethod
    def of(
        cls, work: str, ours: Sequence[float], name: str, baseline: Sequence[float], unit: str
    ) -> "Figure":
        return cls(work, ours, name, baseline, 0, unit)

    def cells(self) -> list[str]:
        return [*super().cells()[:-1], "none"]


Row = Ratio | Limit


def to_markdown(row: Row) -> str:
    return f"| {' | '.join(row.cells())} | {'yes' if row.holds else '**no**'} |"


def interleaved(runs: int, *contenders: Callable[[], float]) -> list[list[float]]:
    """Takes turns, so that a slow spell of the machine falls on all alike."""
    rounds = [[contender() for contender in contenders] for _ in range(runs)]
    return [list(figures) for figures in zip(*rounds, strict=True)]
