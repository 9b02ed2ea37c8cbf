"""What in a report is wrong: each a line of cause and remedy."""

from collections.abc import Iterator
from datetime import date, datetime, timedelta

from nsebus.core.stable_offsets import describe_stuck
from nsebus.diagnostics.status.report import OVERDUE_AFTER, GapReport, Report, SourceReport

_DEAD_LETTERS_WRONG_FOR = timedelta(hours=1)
_OVERDUE = f"have waited over {OVERDUE_AFTER.seconds} s"


def problems_in(report: Report) -> list[str]:
    found = [
        f"{source.name}: {problem}"
        for source in report.sources
        for problem in (*_of_receivers(source, report.at), *_of_data(source, report))
    ]
    stuck = [describe_stuck(report.stuck)] if report.stuck else []
    return [*stuck, *found, *_of_workers(report), *report.archive]


def _of_receivers(source: SourceReport, at: datetime) -> Iterator[str]:
    """A stale receiver beside a live one costs no data, and may have been retired."""
    live = [receiver for receiver in source.receivers if not receiver.is_stale(at)]
    if source.needs_receiver and not live:
        last = max(source.receivers, key=lambda receiver: receiver.ts_status, default=None)
        words = f" (it last said: {last.problem})" if last and last.problem else ""
        yield f"no receiver reports{words}; run nsebus receive {source.name}, or read its log"
    for receiver in live:
        if receiver.problem == "stopped":
            yield f"{receiver.receiver} has stopped; run nsebus receive {source.name}"
        elif receiver.problem:
            yield receiver.problem
        elif not receiver.connected:
            yield f"{receiver.receiver} has not connected yet; run nsebus doctor if this lasts"
        elif receiver.silent:
            yield "silent within its hours; check the line, or add today to calendar.holidays"


def _of_data(source: SourceReport, report: Report) -> Iterator[str]:
    if source.gaps:
        shown = ", ".join(map(_describe_gap, source.gaps[:3])) + ", ..." * (len(source.gaps) > 3)
        yield (
            f"{source.missing:,} missing on {source.gaps[0].trade_date} ({shown}); "
            "ingest another copy of the feed to fill the gaps"
        )
    if (letters := source.dead_letters) and report.at - letters.latest_at < _DEAD_LETTERS_WRONG_FOR:
        command = f"nsebus tail dead-letter --source {source.name} --from start --to end"
        yield f"dead letters in the last hour, the latest: {letters.latest}; see {command}"
    for day, set_aside in source.set_aside.items():
        yield from set_aside.problems(source.name, date.fromisoformat(day))
    if source.waiting:
        yield f"not being decoded: {source.waiting}"
    elif source.lag.overdue and report.decoders:
        yield f"raw records {_OVERDUE}; read the decoders' logs, or add a decoder"


def _describe_gap(gap: GapReport) -> str:
    if gap.stream == "csv":  # Stock Wise files go by their seconds since midnight
        return f"the files of {timedelta(seconds=gap.first)} to {timedelta(seconds=gap.last)}"
    numbers = f"numbers {gap.first}-{gap.last}" if gap.last > gap.first else f"number {gap.first}"
    return f"{gap.stream} sequence {numbers}"


def _of_workers(report: Report) -> Iterator[str]:
    if not report.decoders:
        yield "no decoder is running; run nsebus decode"
    elif (unowned := report.shards - sum(report.decoders)) > 0:
        yield f"{unowned} of {report.shards} shards have no decoder; read the decoders' logs if this lasts"
    if not report.processors:
        yield "no processor is running; run nsebus process"
    elif report.processor_lag.overdue:
        yield f"decoded records {_OVERDUE}; read the processors' logs, or add a processor"
    for name, problem in report.services.items():
        if problem:
            remedy = "run nsebus up" if name == "up" else f"read logs/{name}.log under NSEBUS_HOME"
            yield f"{name}: {problem}; {remedy}"
