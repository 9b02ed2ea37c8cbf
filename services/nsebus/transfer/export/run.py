"""Picks the format by the file's ending, and writes it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from nsebus.base.errors import SetupError
from nsebus.base.files import replacing
from nsebus.bus.reader.kept import describe_dates
from nsebus.bus.reader.messages import Advance, readable, selected
from nsebus.bus.reader.plan import ReadPlan
from nsebus.bus.reader.spelling import unknown_names
from nsebus.bus.reader.stream import TopicStream
from nsebus.feeds.catalogue import SPECS
from nsebus.transfer.export import raw, tables
from nsebus.transfer.replay.history import Notice, feed_of, history

T = TypeVar("T")

_WRITERS: dict[str, Callable[[Path, Sequence[TopicStream], tables.Read], None]] = {
    ".parquet": tables.write_parquet,
    ".csv": tables.write_csv,
    ".jsonl": tables.write_json_lines,
    ".ndjson": tables.write_json_lines,
    ".json": tables.write_json_lines,
    ".avro": tables.write_avro,
}


def export(plans: Sequence[ReadPlan], output: Path, advance: Advance, notice: Notice) -> int:
    """Gives the number of records."""
    plan = plans[0]
    stream, day, count = plan.stream, plan.selection.trade_date, 0
    write = _WRITERS.get(output.suffix.lower())
    if stream.schema and write is None:
        raise SetupError(f"{output} names no format; end it in .parquet, .csv, .jsonl or .avro")
    if write and stream.schema is None:
        raise SetupError(f"{stream.name} holds NSE's bytes, not a table; give a name such as day.bin")
    if not output.parent.is_dir():
        raise SetupError(f"there is no folder {output.parent}; make it first")

    def counted(records: Iterable[T]) -> Iterator[T]:
        nonlocal count
        for record in records:
            count += 1
            yield record
        for warning in unknown_names(plans):
            if not count and stream.is_never_quiet:
                raise SetupError(warning)
            notice(warning)
        if day and not count and stream.is_never_quiet:
            raise SetupError(
                f"{stream.name} has nothing so selected on {day}: {describe_dates(stream)}; "
                "check --date and the other filters"
            )

    try:
        if write is None:
            feed = feed_of(stream)
            # A Snapshot file is no use without a master. The other feeds' records name their instruments.
            spec = SPECS[feed]
            raws = history(plan, advance, with_masters=spec.is_files and spec.files.has_master)
            raw.write_raw(output, feed, counted(raws), notice)
        else:
            with replacing(output) as draft:
                streams = [each.stream for each in plans]
                write(draft, streams, lambda read: counted(readable(read, selected(plans, advance))))
    except OSError as error:
        raise SetupError(
            f"cannot write {output} ({error.strerror or error}); check the path, its permissions and the disk"
        ) from None
    return count
