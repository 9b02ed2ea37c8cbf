"""Picks the format by the file's ending, and writes it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from nsebus.base.errors import SetupError
from nsebus.base.files import replacing
from nsebus.feeds.catalogue import SPECS
from nsebus.reader.decoding import readable
from nsebus.reader.kept import describe_dates
from nsebus.reader.messages import Advance, selected
from nsebus.reader.plan import ReadPlan
from nsebus.reader.spelling import unknown_names
from nsebus.reader.stream import TopicStream
from nsebus.transfer.export import raw, tables
from nsebus.transfer.replay.history import Notice, feed_of, history

T = TypeVar("T")

Writer = Callable[[Path, Sequence[TopicStream], tables.Read], None]

_WRITERS: dict[str, Writer] = {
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
    write = _writer(stream, output)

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

    with _writing(output):
        if write is None:
            feed = feed_of(plan)
            # A Snapshot file is no use without a master. The other feeds' records name their instruments.
            spec = SPECS[feed]
            raws = history(plan, advance, with_masters=spec.is_files and spec.files.has_master)
            raw.write_raw(output, feed, counted(raws), notice)
        else:
            with replacing(output) as draft:
                streams = [each.stream for each in plans]
                write(draft, streams, lambda read: counted(readable(read, selected(plans, advance))))
    return count


def export_table(stream: TopicStream, table: Any, output: Path) -> None:
    """The rows of a `pyarrow.Table`, as `export` writes that topic's records."""
    import pyarrow.parquet as pq

    write = _writer(stream, output)
    assert write
    if not len(table) and stream.is_never_quiet:
        raise SetupError(f"{stream.name} has nothing so selected; check the names and the dates")
    records = (
        {"topic": stream.name} | each for batch in table.to_batches(4096) for each in batch.to_pylist()
    )
    with _writing(output), replacing(output) as draft:
        if write is tables.write_parquet:
            pq.write_table(table, draft, compression="zstd")
        else:
            write(draft, [stream], lambda _: records)


def _writer(stream: TopicStream, output: Path) -> Writer | None:
    """None for a raw topic."""
    write = _WRITERS.get(output.suffix.lower())
    if stream.schema and write is None:
        raise SetupError(f"{output} names no format; end it in .parquet, .csv, .jsonl or .avro")
    if write and stream.schema is None:
        raise SetupError(f"{stream.name} holds NSE's bytes, not a table; give a name such as day.bin")
    if not output.parent.is_dir():
        raise SetupError(f"there is no folder {output.parent}; make it first")
    return write


@contextmanager
def _writing(output: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SetupError(
            f"cannot write {output} ({error.strerror or error}); check the path, its permissions and the disk"
        ) from None
