"""A report on one screen. Everything is `Text`, so that nothing a feed sent is read as markup."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import groupby
from operator import attrgetter

from rich.console import Group, RenderableType
from rich.filesize import decimal
from rich.table import Table
from rich.text import Text

from nsebus.base.text import printable
from nsebus.diagnostics.status.report import Lag, Receiver, Report, SourceReport, Stray

_UNITS = (("d", 86_400), ("h", 3600), ("min", 60))
_NOTHING = Text("-", "dim")


def draw(report: Report, problems: Sequence[str]) -> RenderableType:
    title = f"{report.prefix} on {report.kafka} at {report.at:%Y-%m-%d %H:%M:%S} IST"
    parts = [*_sources(report), _workers(report), _verdict(problems)]
    return Group(Text(title, "bold"), *(each for part in parts for each in ("", part)))


def _sources(report: Report) -> Iterator[RenderableType]:
    if not report.sources:
        yield "No sources yet: add one to nsebus.toml, or run nsebus ingest."
        return
    receivers = _table("Source", "Receiver", "State", "Last data", "Heartbeat", "Spool")
    decoding = _table("Source", "Decoder lag", "Open gaps", "Dead letters in 24 h")
    bars = _table("Source", "Trade date", "Set aside from bars")
    for source in report.sources:
        name = Text(source.name)
        for day, set_aside in source.set_aside.items():
            for note in (*set_aside.notes(), *["being rebuilt"] * set_aside.is_rebuilding):
                bars.add_row(name, day, Text(printable(note)))
        for each in source.receivers:
            ages = (_ago(moment, report.at) for moment in (each.last_data, each.last_heartbeat))
            who = Text(printable(each.receiver))
            receivers.add_row(name, who, _state(each, report.at), *ages, decimal(each.spool_bytes))
        if source.needs_receiver and not source.receivers:
            receivers.add_row(name, _NOTHING, Text("never seen", "red"))
        if not report.stuck:
            decoding.add_row(name, _lag(source.lag), _gaps(source), _dead_letters(source))
    yield from (table for table in (receivers, decoding, bars) if table.row_count)


def _table(*headings: str) -> Table:
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold")
    return table


def _state(receiver: Receiver, at: datetime) -> Text:
    if receiver.is_stale(at):
        return Text(f"stale {_age(receiver.ts_status, at)}", "red")
    if not receiver.connected:
        return Text("not connected", "red")
    if receiver.silent:
        return Text("silent", "red")
    return Text(
        "end of feed" if receiver.end_of_feed else "connected", "yellow" if receiver.problem else "green"
    )


def _ago(moment: datetime | None, at: datetime) -> Text:
    return Text(f"{_age(moment, at)} ago") if moment else _NOTHING


def _age(moment: datetime, at: datetime) -> str:
    seconds = max(0, int((at - moment).total_seconds()))
    return next((f"{seconds // size} {unit}" for unit, size in _UNITS if seconds >= 2 * size), f"{seconds} s")


def _lag(lag: Lag) -> Text:
    return Text(f"{lag.offsets:,} overdue", "red") if lag.overdue else Text(f"{lag.offsets:,}")


def _gaps(source: SourceReport) -> Text:
    return Text(f"{len(source.gaps):,} ({source.missing:,} missing)", "red") if source.gaps else Text("0")


def _dead_letters(source: SourceReport) -> Text:
    if (letters := source.dead_letters) is None:
        return Text("0")
    counts = ", ".join(f"{count:,} {reason}" for reason, count in sorted(letters.by_reason.items()))
    return Text(printable("at least " * letters.uncounted + counts), "yellow")


def _workers(report: Report) -> Table:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold")
    grid.add_row("Decoders", f"{len(report.decoders)}, with {sum(report.decoders)} of {report.shards} shards")
    lag = Text("unknown", "red") if report.stuck else _lag(report.processor_lag)
    grid.add_row("Processors", Text.assemble(f"{report.processors}, lag ", lag))
    releases = {release for own in report.releases.values() for release in own}
    mixed = "; ".join(f"{who} {' and '.join(own)}" for who, own in report.releases.items())
    grid.add_row("Release", Text(printable(mixed), "yellow") if len(releases) > 1 else "".join(releases))
    if report.strays:
        grid.add_row("Strays", _strays(report.strays))
    if report.services:
        services = (
            Text(printable(f"{name} ({problem.partition(':')[0]})"), "red")
            if problem
            else Text(name, "green")
            for name, problem in report.services.items()
        )
        grid.add_row("Services", Text(", ").join(services))
    return grid


def _strays(strays: Sequence[Stray]) -> Text:
    """One line a topic."""
    lines = []
    for topic, group in groupby(strays, attrgetter("topic")):
        *others, last = group
        more = f", and {len(others):,} more" * bool(others)
        lines.append(f"passed over offset {last.offset} of {topic}, partition {last.partition}{more}")
    return Text("\n".join(lines), "yellow")


def _verdict(problems: Sequence[str]) -> RenderableType:
    if not problems:
        return Text("All is well.", "bold green")
    grid = Table.grid(padding=(0, 1))
    grid.add_column(style="bold red")
    grid.add_column(overflow="fold")
    for problem in problems:
        grid.add_row("!", Text(printable(problem)))
    return grid
