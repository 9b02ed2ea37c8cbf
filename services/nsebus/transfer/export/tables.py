"""Decoded records in each format."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import fastavro
from confluent_kafka import Message

from nsebus.base.errors import SetupError
from nsebus.bus.reader.messages import record_reader, row_reader
from nsebus.bus.reader.stream import TopicStream
from nsebus.codec.json_lines import to_json, to_text
from nsebus.codec.schema import Schema

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")  # some spreadsheets take the full-width ones too


def write_json_lines(path: Path, stream: TopicStream, messages: Iterable[Message]) -> None:
    read = record_reader(stream)
    with path.open("w", encoding="utf-8") as file:
        file.writelines(f"{to_json({'topic': stream.name} | read(message))}\n" for message in messages)


def write_avro(path: Path, stream: TopicStream, messages: Iterable[Message]) -> None:
    """A container file under this release's schema, whichever versions wrote the records."""
    with path.open("wb") as file:
        fastavro.writer(file, stream.schema or {}, map(record_reader(stream), messages), codec="deflate")


def write_parquet(path: Path, stream: TopicStream, messages: Iterable[Message]) -> None:
    try:
        from nsebus.transfer.export.parquet import write_rows
    except ModuleNotFoundError:
        raise SetupError("Parquet needs pyarrow; run: pip install pyarrow") from None
    write_rows(path, stream.schema or {}, map(row_reader(stream, stream.fields, native=True), messages))


def write_csv(path: Path, stream: TopicStream, messages: Iterable[Message]) -> None:
    """A nested record becomes columns such as `leg1.symbol`, and a list becomes JSON."""
    columns = list(_columns(stream.schema or {}))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(".".join(filter(None, column)) for column in columns)
        writer.writerows(_cells(record, columns) for record in map(record_reader(stream), messages))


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
    return to_json(value) if isinstance(value, list | dict) else to_text(value)  # type: ignore[arg-type]
