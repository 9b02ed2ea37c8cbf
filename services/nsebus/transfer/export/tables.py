"""Decoded records in each format."""

import csv
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import fastavro
from confluent_kafka import Message

from nsebus.avro.schema import Schema
from nsebus.base.errors import SetupError
from nsebus.codec.json_lines import to_json, to_text
from nsebus.reader.messages import named_record_reader, record_reader, row_reader
from nsebus.reader.stream import TopicStream

Read = Callable[[Callable[[Message], Any]], Iterator[Any]]
"""Gives the selected records, each as the function reads it."""

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")  # some spreadsheets take the full-width ones too


def write_json_lines(path: Path, streams: Sequence[TopicStream], read: Read) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.writelines(f"{to_json(record)}\n" for record in read(named_record_reader(streams)))


def write_avro(path: Path, streams: Sequence[TopicStream], read: Read) -> None:
    """A container file under this release's schema, whichever versions wrote the records."""
    stream = _only(streams)
    with path.open("wb") as file:
        fastavro.writer(file, stream.schema or {}, read(record_reader(stream)), codec="deflate")


def write_parquet(path: Path, streams: Sequence[TopicStream], read: Read) -> None:
    from nsebus.transfer.export.parquet import write_rows  # pyarrow is slow to import

    stream = _only(streams)
    write_rows(path, stream.schema or {}, read(row_reader(stream, stream.fields, native=True)))


def write_csv(path: Path, streams: Sequence[TopicStream], read: Read) -> None:
    """A nested record becomes columns such as `leg1.symbol`, and a list becomes JSON."""
    stream = _only(streams)
    columns = list(_columns(stream.schema or {}))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(".".join(filter(None, column)) for column in columns)
        writer.writerows(_cells(record, columns) for record in read(record_reader(stream)))


def _only(streams: Sequence[TopicStream]) -> TopicStream:
    if len(streams) > 1:
        raise SetupError("only .jsonl can hold several topics; use that, or export one topic at a time")
    return streams[0]


def _columns(schema: Schema) -> Iterator[tuple[str, str | None]]:
    defined: dict[str, Schema] = {}
    for field in schema["fields"]:
        inner = defined.get(field["type"]) if isinstance(field["type"], str) else field["type"]
        if isinstance(inner, dict) and inner["type"] == "record":
            defined[inner["name"]] = inner
            yield from ((field["name"], part["name"]) for part in inner["fields"])
        else:
            yield field["name"], None


def _cells(record: Mapping[str, Any], columns: list[tuple[str, str | None]]) -> list[Any]:
    return [csv_cell(record.get(name) if part is None else record[name].get(part)) for name, part in columns]


def csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        is_risky = value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r", "\n"))
        return f"'{value}" if is_risky else value
    if isinstance(value, bool):
        return "true" if value else "false"
    if value is None or isinstance(value, int | float):
        return value
    return to_json(value) if isinstance(value, list | dict) else to_text(value)
