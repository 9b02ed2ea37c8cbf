"""Prints what a plan selects."""

import select
import shutil
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from nsebus.base.errors import SetupError
from nsebus.base.text import suggest
from nsebus.bus.reader.kept import describe_dates
from nsebus.bus.reader.messages import RAW_FIELDS, named_record_reader, readable
from nsebus.bus.reader.plan import ReadPlan
from nsebus.bus.reader.spelling import NameCheck
from nsebus.bus.reader.timeline import open_cursor
from nsebus.codec.json_lines import to_json
from nsebus.transfer.table import RecordTable


def tail(
    plans: Sequence[ReadPlan], fields: Sequence[str] | None, notice: Callable[[str], None], *, as_table: bool
) -> None:
    streams = [plan.stream for plan in plans]
    known = {name for stream in streams for name in (stream.fields if stream.schema else RAW_FIELDS)}
    for name in fields or ():
        if name not in known:
            topics = " and ".join(stream.name for stream in streams)
            raise SetupError(f"the records of {topics} have no field {name!r}; {suggest(name, known)}")
    read, printed, names = named_record_reader(streams), 0, NameCheck(plans, notice)
    table = (
        RecordTable(shutil.get_terminal_size().columns, fields and _columns(plans, fields))
        if as_table
        else None
    )
    with open_cursor(plans) as cursor, ExitStack() as stack:
        stack.callback(names.stop)
        for batch in cursor.batches():
            records = list(readable(read, (message for message in batch if message.value() is not None)))
            if fields:
                records = [{name: record.get(name) for name in ("topic", *fields)} for record in records]
            if table and len(plans) == 1:
                for record in records:
                    del record["topic"]
            lines = table.lines(records) if table else map(to_json, records)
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


def _columns(plans: Sequence[ReadPlan], fields: Sequence[str]) -> Sequence[str]:
    return fields if len(plans) == 1 else ("topic", *fields)


def _is_hung_up() -> bool:
    """On a quiet topic no write would show that `head` has had enough."""
    watch = select.poll()
    watch.register(sys.stdout, select.POLLERR)
    return bool(watch.poll(0))
