"""What a run found and measured, and whether that passes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from statistics import median

from chaos.checker import Finding, Kind
from chaos.rig.services import Stop

STOP_TARGET, FAILOVER_TARGET = 10, 15
_EXAMPLES = 3


@dataclass
class Timings:
    stops: list[Stop] = field(default_factory=list)
    failovers: list[float] = field(default_factory=list)
    """Seconds from killing a decoder until every shard has given a quote that was received after that."""

    @property
    def are_on_target(self) -> bool:
        stopped = all(stop.is_clean and stop.seconds <= STOP_TARGET for stop in self.stops)
        return stopped and all(seconds <= FAILOVER_TARGET for seconds in self.failovers)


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
        self.counts.update(other.counts)

    def passes(self, *, timed: bool) -> bool:
        return not self.findings and (self.timings.are_on_target or not timed)

    def lines(self) -> Iterator[str]:
        yield ", ".join(f"{count:,} {what}" for what, count in self.counts.items())
        for role in sorted({stop.role for stop in self.timings.stops}):
            stops = [stop for stop in self.timings.stops if stop.role == role]
            spread = _spread([stop.seconds for stop in stops], STOP_TARGET)
            yield f"SIGTERM to {role}: {spread}, {sum(not stop.is_clean for stop in stops)} not clean"
        if self.timings.failovers:
            yield f"Failover of a killed decoder: {_spread(self.timings.failovers, FAILOVER_TARGET)}"
        for kind in Kind:
            if details := [finding.detail for finding in self.findings if finding.kind is kind]:
                yield f"{kind.upper()}: {len(details):,}"
                yield from (f"  {detail}" for detail in details[:_EXAMPLES])
        if not self.findings:
            yield "Nothing was lost, duplicated, reordered or wrong."


def _spread(seconds: Sequence[float], target: int) -> str:
    return (
        f"median {median(seconds):.1f} s, longest {max(seconds):.1f} s of {len(seconds)} (target {target} s)"
    )
