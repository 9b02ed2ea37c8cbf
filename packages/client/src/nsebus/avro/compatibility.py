"""Whether a schema may follow another, so that readers and records of either work with both.

A version may only add nullable fields and reword docs. Avro's own rules allow more, but they let a decimal
change its scale or a time its unit, and let a field that subscribers' code uses disappear. What holds for
each step here holds across any number of steps.
"""

from collections.abc import Iterator
from typing import Any

from nsebus.avro.schema import Schema


def breaks(old: Schema, new: Schema) -> Iterator[str]:
    return _type_breaks("", old, new)


def _type_breaks(path: str, old: Any, new: Any) -> Iterator[str]:
    kind = _kind(old)
    if kind != _kind(new):
        yield f"{path or 'the record'} changes from {kind} to {_kind(new)}; add a new field instead"
    elif isinstance(old, list):
        for was, now in zip(old, new, strict=True):
            yield from _type_breaks(path, was, now)
    elif isinstance(old, dict) and old["type"] == "array":
        yield from _type_breaks(path, old["items"], new["items"])
    elif isinstance(old, dict) and old["type"] == "record":
        yield from _field_breaks(f"{path}." if path else "", old, new)


def _field_breaks(prefix: str, old: Schema, new: Schema) -> Iterator[str]:
    were, are = ({field["name"]: field for field in schema["fields"]} for schema in (old, new))
    for name, field in were.items():
        if name not in are:
            yield f"{prefix}{name} is removed or renamed; keep it"
        elif (
            field.get("default", ...) != are[name].get("default", ...) and field["type"] == are[name]["type"]
        ):
            yield f"{prefix}{name} changes its default; keep it"
        else:
            yield from _type_breaks(prefix + name, field["type"], are[name]["type"])
    for name, field in are.items():
        is_nullable = isinstance(field["type"], list) and field["type"][0] == "null"
        if name not in were and not (is_nullable and field.get("default", ...) is None):
            yield f"{prefix}{name} is new, and stored records lack it; make it nullable"


def _kind(avro_type: Any) -> str:
    """All that matters of a type, short of a record's fields."""
    if isinstance(avro_type, str):
        return avro_type
    if isinstance(avro_type, list):
        return " or ".join(map(_kind, avro_type))
    if avro_type["type"] == "record":
        return f"record {avro_type.get('namespace', '')}.{avro_type['name']}".replace(" .", " ")
    if avro_type["type"] == "array":
        return f"array of {_kind(avro_type['items'])}"
    return " ".join(f"{key}={value}" for key, value in sorted(avro_type.items()) if key != "doc")
