"""Prints what a plan selects."""

import select
import shutil
import sys
from collections.abc import Sequence

from nsebus.base.errors import SetupError
from nsebus.base.text import suggest
from nsebus.bus.reader.cursor import Cursor
from nsebus.bus.reader.kept import describe_dates
from nsebus.bus.reader.messages import RAW_FIELDS, record_reader
from nsebus.bus.reader.plan import ReadPlan
from nsebus.codec.json_lines import to_json
from nsebus.transfer.spelling import mistyped_instrument
from nsebus.transfer.table import Table


def tail(plan: ReadPlan, fields: Sequence[str] | None, *, as_table: bool) -> list[str]:
    """Gives what there is to say afterwards."""
    stream = plan.stream
    known = stream.fields if stream.schema else RAW_FIELDS
    for name in fields or ():
        if name not in known:
            raise SetupError(f"the records of {stream.name} have no field {name!r}; {suggest(name, known)}")
    read, printed = record_reader(stream), 0
    table = Table(shutil.get_terminal_size().columns, fields) if as_table else None
    with Cursor(plan) as cursor:
        for batch in cursor.batches():
            records = [read(message) for message in batch if message.value() is not None]
            if fields:
                records = [{name: record.get(name) for name in fields} for record in records]
            lines = table.lines(records) if table else [to_json({"topic": stream.name} | r) for r in records]
            sys.stdout.write("".join(f"{line}\n" for line in lines))
            sys.stdout.flush()
            printed += len(records)
            if not records and _is_hung_up():
                raise BrokenPipeError
    if not printed and (advice := mistyped_instrument(stream, plan.selection.instruments)):
        return [advice]
    if not printed and (day := plan.selection.trade_date):
        return [f"{stream.name} has nothing to show for {day}; {describe_dates(stream)}"]
    return []


def _is_hung_up() -> bool:
    """On a quiet topic no write would show that `head` has had enough."""
    watch = select.poll()
    watch.register(sys.stdout, select.POLLERR)
    return bool(watch.poll(0))
