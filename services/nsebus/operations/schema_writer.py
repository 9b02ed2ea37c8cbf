"""Keeps `schemas/` in step with the declarations: `python -m nsebus.operations.schema_writer`."""

import argparse
import json
import sys
from collections.abc import Container, Mapping

from nsebus.bus.catalogue import declared_schemas
from nsebus.bus.schema_files import SchemaFile, read_schema_files
from nsebus.codec.schema import Schema


def drift(
    declared: Mapping[str, Schema], committed: Mapping[str, list[SchemaFile]], amend: Container[str] = ()
) -> list[SchemaFile]:
    """The files to write: a new version, with a new id, of each schema that has changed."""
    next_id = max((file.id for files in committed.values() for file in files), default=0) + 1
    files = []
    for name, schema in declared.items():
        latest = committed[name][-1] if name in committed else None
        if latest and latest.schema == schema:
            continue
        if latest and name in amend:
            files.append(latest._replace(schema=schema))
        else:
            files.append(SchemaFile(name, latest.version + 1 if latest else 1, next_id, schema))
            next_id += 1
    return files


def to_text(schema: Schema) -> str:
    """A line a field, so that a change reads well in a diff."""
    head = "".join(f"  {json.dumps(key)}: {json.dumps(schema[key])},\n" for key in schema if key != "fields")
    fields = ",\n".join(f"    {json.dumps(field)}" for field in schema["fields"])
    return f'{{\n{head}  "fields": [\n{fields}\n  ]\n}}\n'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail on any drift")
    parser.add_argument("--amend", nargs="+", default=(), help="unreleased schemas to rewrite in place")
    arguments = parser.parse_args()
    files = drift(declared_schemas(), read_schema_files(), arguments.amend)
    if files and arguments.check:
        sys.exit(f"schemas/ is behind for {', '.join(file.name for file in files)}; run make generate")
    for file in files:
        file.path().parent.mkdir(exist_ok=True)
        file.path().write_text(to_text(file.schema))


if __name__ == "__main__":
    main()
