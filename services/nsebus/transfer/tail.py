"""Prints what a plan selects."""

import select
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import groupby
from typing import Any

from confluent_kafka import Message

from nsebus.base.clock import to_date
from nsebus.base.errors import SetupError
from nsebus.base.text import printable, suggest
from nsebus.codec.json_lines import to_json
from nsebus.reader.decoding import readable
from nsebus.reader.kept import describe_dates
from nsebus.reader.messages import RAW_FIELDS, named_record_reader
from nsebus.reader.plan import ReadPlan
from nsebus.reader.selection import START
from nsebus.reader.spelling import NameCheck
from nsebus.reader.stream import TopicStream
from nsebus.reader.timeline import open_cursor
from nsebus.transfer.table import RecordTable

_PRINTED_ROWS = 4096


def tail(
    plans: Sequence[ReadPlan], fields: Sequence[str] | None, notice: Callable[[str], None], *, as_table: bool
) -> None:
    streams = [plan.stream for plan in plans]
    _check_fields(streams, fields)
    read, printed, names = named_record_reader(streams), 0, NameCheck(plans, notice)
    table = (
        RecordTable(shutil.get_terminal_size().columns, fields and _columns(plans, fields))
        if as_table
        else None
    )
    # Where a key may be deleted later, a copy needs it beside each record.
    with_keys = {plan.stream.name for plan in plans if plan.stream.topic.compacted and _may_delete(plan)}
    told = {plan.stream.name: dict(plan.retractions.last) for plan in plans}

    def record_of(message: Message) -> dict[str, Any]:
        key = (message.key() or b"").decode(errors="replace")
        if message.value() is None:
            return {"topic": message.topic(), "event": "delete", "key": key}
        record = read(message)
        if fields:
            record = {name: record.get(name) for name in ("topic", *fields)}
        return {"key": key} | record if message.topic() in with_keys and not table else record

    with open_cursor(plans) as cursor, ExitStack() as stack:
        stack.callback(names.stop)
        for batch in cursor.batches():
            records = [event for plan in plans for event in _new_retractions(plan, told[plan.stream.name])]
            records += readable(
                record_of, (m for m in batch if m.value() is not None or m.topic() in with_keys)
            )
            lines = _table_lines(table, records, len(plans)) if table else map(to_json, records)
            sys.stdout.write("".join(f"{line}\n" for line in lines))
            sys.stdout.flush()
            printed += len(records)
            if cursor.caught_up and not cursor.done:
                names.start(wait=False)
            if not records and _is_hung_up():
                raise BrokenPipeError
        names.start(wait=True)
    for plan in plans:
        if not printed and (day := plan.selection.trade_date):
            notice(f"{plan.stream.name} has nothing to show for {day}; {describe_dates(plan.stream)}")


def print_table(stream: TopicStream, table: Any, fields: Sequence[str] | None, *, as_table: bool) -> None:
    """The rows of a `pyarrow.Table`, as `tail` prints that topic's records."""
    _check_fields([stream], fields)
    layout = RecordTable(shutil.get_terminal_size().columns, fields)
    for batch in table.select(fields or table.column_names).to_batches(_PRINTED_ROWS):
        records = batch.to_pylist()
        lines = (
            layout.lines(records)
            if as_table
            else (to_json({"topic": stream.name} | each) for each in records)
        )
        sys.stdout.writelines(f"{line}\n" for line in lines)


def _check_fields(streams: Sequence[TopicStream], fields: Sequence[str] | None) -> None:
    known = {name for stream in streams for name in (stream.fields if stream.schema else RAW_FIELDS)}
    for name in fields or ():
        if name not in known:
            topics = " and ".join(stream.name for stream in streams)
            raise SetupError(f"the records of {topics} have no field {name!r}; {suggest(name, known)}")


def _columns(plans: Sequence[ReadPlan], fields: Sequence[str]) -> Sequence[str]:
    return fields if len(plans) == 1 else ("topic", *fields)


def _is_hung_up() -> bool:
    """On a quiet topic no write would show that `head` has had enough."""
    watch = select.poll()
    watch.register(sys.stdout, select.POLLERR)
    return bool(watch.poll(0))


def _may_delete(plan: ReadPlan) -> bool:
    selection = plan.selection
    goes_on = selection.start != START and plan.since is None
    return plan.stops is None or selection.waits or selection.versions or goes_on


def _new_retractions(plan: ReadPlan, told: dict[tuple[str, int], int]) -> Iterator[dict[str, Any]]:
    """Each withdraws records that may have been printed."""
    for (source, day), raw_offset in plan.retractions.last.items() - told.items():
        told[source, day] = raw_offset
        if plan.selection.source in (None, source) and plan.selection.trade_date in (None, to_date(day)):
            where = {"source": source, "trade_date": to_date(day), "raw_offset": raw_offset}
            yield {"topic": plan.stream.name, "event": "retraction"} | where


def _table_lines(table: RecordTable, records: Iterable[dict[str, Any]], topics: int) -> Iterator[str]:
    for is_event, run in groupby(records, lambda record: record.get("event") in ("delete", "retraction")):
        rows = [
            {name: value for name, value in each.items() if name != "topic" or topics > 1} for each in run
        ]
        yield from (
            (printable(" ".join(map(str, row.values()))) for row in rows) if is_event else table.lines(rows)
        )
