"""Prints what a plan selects."""

import select
import shutil
import sys
from collections.abc import Callable, Sequence
from typing import Any

from confluent_kafka import Message

from nsebus.base.clock import to_datetime
from nsebus.base.errors import DataError, SetupError
from nsebus.base.text import suggest
from nsebus.bus.raw import raw_of
from nsebus.client.cursor import Cursor
from nsebus.client.decoding import decoder
from nsebus.client.kept import describe_dates
from nsebus.client.plan import Plan
from nsebus.client.stream import Stream
from nsebus.codec.json_lines import to_json
from nsebus.codec.rows import RowReader, field_names
from nsebus.operations.table import Table

_RAW_FIELDS = ("offset", "feed", "trade_date", "ts_recv", "origin", "file", "size", "data")


def tail(plan: Plan, fields: Sequence[str] | None, *, as_table: bool) -> list[str]:
    """Gives what there is to say afterwards."""
    stream = plan.stream
    known = stream.fields if stream.schema else _RAW_FIELDS
    for name in fields or ():
        if name not in known:
            raise SetupError(f"the records of {stream.name} have no field {name!r}; {suggest(name, known)}")
    read, printed = _record_reader(stream), 0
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
    if not printed and (day := plan.selection.trade_date):
        return [f"{stream.name} has nothing to show for {day}; {describe_dates(stream)}"]
    return []


def _is_hung_up() -> bool:
    """On a quiet topic no write would show that `head` has had enough."""
    watch = select.poll()
    watch.register(sys.stdout, select.POLLERR)
    return bool(watch.poll(0))


def _record_reader(stream: Stream) -> Callable[[Message], dict[str, Any]]:
    """Gives every field that the writer had, even one that this release does not know."""
    decode: Callable[[bytes], Any] = decoder(
        stream, lambda schema: RowReader(schema, field_names(schema), False, row_class=dict)
    )

    def read(message: Message) -> dict[str, Any]:
        try:
            return decode(message.value() or b"") if stream.schema else _raw_record(message)
        except DataError as error:
            raise unreadable(message, error) from None

    return read


def unreadable(message: Message, error: DataError) -> SetupError:
    return SetupError(
        f"offset {message.offset()} of {message.topic()}, partition {message.partition()}, cannot be read "
        f"({error}); select the offsets around it"
    )


def _raw_record(message: Message) -> dict[str, Any]:
    (feed, day, ts_recv, origin, chunk), data, offset = raw_of(message)
    values = (offset, feed, day, to_datetime(ts_recv), origin, chunk and chunk.name, len(data), data)
    return dict(zip(_RAW_FIELDS, values, strict=True))
