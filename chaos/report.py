"""What a run found and measured, and whether that passes. It reads as Markdown."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from statistics import median

from chaos.checker import Finding, Kind
from chaos.rig.services import Stop
from chaos.schedule import FaultKind

RECOVERY_TARGET, STOP_TARGET, FAILOVER_TARGET = 30, 10, 15
_EXAMPLES = 5
_SERVICES = {"receive": "receiver", "decode": "decoder", "process": "processor"}


@dataclass
class Timings:
    """In seconds."""

    stops: list[Stop] = field(default_factory=list)
    failovers: list[float] = field(default_factory=list)
    """From killing a decoder until every shard has given a quote that was received after that."""
    recoveries: dict[FaultKind, list[float]] = field(default_factory=lambda: defaultdict(list))
    """From a fault's end until every source and shard has given something that was received after that."""

    @property
    def longest_recovery(self) -> float:
        return max((max(times) for times in self.recoveries.values()), default=0)

    @property
    def are_on_target(self) -> bool:
        stopped = all(stop.is_clean and stop.seconds <= STOP_TARGET for stop in self.stops)
        moved = all(seconds <= FAILOVER_TARGET for seconds in self.failovers)
        return stopped and moved and self.longest_recovery <= RECOVERY_TARGET


@dataclass
class Report:
    findings: list[Finding] = field(default_factory=list)
    timings: Timings = field(default_factory=Timings)
    counts: Counter[str] = field(default_factory=Counter)
    """How much was done and checked."""

    def add(self, other: "Report") -> None:
        self.findings += other.findings
        self.timings.stops += other.timings.stops
        self.timings.failovers += other.timings.failovers
        for kind, times in other.timings.recoveries.items():
            self.timings.recoveries[kind] += times
        self.counts.update(other.counts)

    def passes(self, *, timed: bool) -> bool:
        return not self.findings and (self.timings.are_on_target or not timed)

    def summary(self) -> Iterator[str]:
        if self.counts:
            yield f"It covered {', '.join(f'{count:,} {what}' for what, count in self.counts.items())}."
        if self.timings.recoveries:
            yield f"The longest time to flow again was {self.timings.longest_recovery:.1f} s."
        if unclean := Counter(_SERVICES[stop.role] for stop in self.timings.stops if not stop.is_clean):
            yield f"Not clean after SIGTERM: {', '.join(f'{role} ({n})' for role, n in unclean.items())}."
        for kind in Kind:
            if details := [finding.detail for finding in self.findings if finding.kind is kind]:
                yield f"{kind.upper()}: {len(details):,}"
                yield from (f"  {detail}" for detail in details[:_EXAMPLES])
        if not self.findings:
            yield "Nothing was lost, doubled, reordered, wrong or stuck."

    def tables(self) -> Iterator[str]:
        timings = self.timings
        yield from _heading("Time to flow again after")
        for kind in FaultKind:
            yield from _row(kind[0].upper() + kind[1:], timings.recoveries.get(kind, ()), RECOVERY_TARGET)
        yield from _heading("Time from")
        for role, name in _SERVICES.items():
            times = [stop.seconds for stop in timings.stops if stop.role == role]
            yield from _row(f"SIGTERM to a {name}, until its exit", times, STOP_TARGET)
        yield from _row("SIGKILL to a decoder, until quotes flow", timings.failovers, FAILOVER_TARGET)


def _heading(subject: str) -> tuple[str, ...]:
    return "", f"| {subject} | Cases | Median | Longest | Target |", "|---|---|---|---|---|"


def _row(name: str, seconds: Sequence[float], target: int) -> Iterator[str]:
    if seconds:
        verdict = f"{target} s, missed" if max(seconds) > target else f"{target} s"
        yield f"| {name} | {len(seconds)} | {median(seconds):.1f} s | {max(seconds):.1f} s | {verdict} |"
