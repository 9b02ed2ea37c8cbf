"""`schemas/`: a changed declaration becomes a new version, and what is committed never changes."""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from nsebus.avro.compatibility import breaks
from nsebus.avro.schema import Schema
from nsebus.base.errors import SetupError
from nsebus.bus.schema_files import SchemaFile, read_schema_files

SUMS = "SHA256SUMS"
"""Each file's digest, in `sha256sum`'s format. It is how an edit or a deletion is noticed."""


def schema_history(
    folder: Path, declared: Mapping[str, Schema], amend: Collection[str] = ()
) -> list[SchemaFile]:
    """The files that the folder should hold. Raises SetupError where a reader or a record would break."""
    if problems := list(_tampering(folder, amend)):
        raise SetupError("\n".join(problems))
    history = _with_changes(read_schema_files(folder), declared, amend)
    if problems := list(_breaking(history, declared)):
        raise SetupError("\n".join(problems))
    return [file for name in sorted(history) for file in history[name]]


def bundle(files: list[SchemaFile]) -> str:
    """The client's copy, with a line for each."""
    lines = ",\n".join(map(json.dumps, files))
    return f"[\n{lines}\n]\n"


def schema_files(files: list[SchemaFile]) -> dict[str, str]:
    texts = {file.path(Path()).as_posix(): to_text(file.schema) for file in files}
    return texts | {SUMS: "".join(f"{_digest(texts[name].encode())}  {name}\n" for name in sorted(texts))}


def to_text(schema: Schema) -> str:
    """A line a field, so that a change reads well in a diff."""
    head = "".join(f"  {json.dumps(key)}: {json.dumps(schema[key])},\n" for key in schema if key != "fields")
    fields = ",\n".join(f"    {json.dumps(field)}" for field in schema["fields"])
    return f'{{\n{head}  "fields": [\n{fields}\n  ]\n}}\n'


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _tampering(folder: Path, amend: Collection[str]) -> Iterator[str]:
    sums = folder / SUMS
    for line in sums.read_text().splitlines() if sums.exists() else ():
        digest, name = line.split()
        path = folder / name
        if path.parent.name not in amend and not (path.exists() and _digest(path.read_bytes()) == digest):
            yield (
                f"schemas/{name} was {'edited' if path.exists() else 'deleted'}, and stored records name it; "
                "restore it, and change the declaration instead"
            )


def _with_changes(
    committed: Mapping[str, list[SchemaFile]], declared: Mapping[str, Schema], amend: Collection[str]
) -> dict[str, list[SchemaFile]]:
    history = {name: [*files] for name, files in committed.items()}
    next_id = max((file.id for files in history.values() for file in files), default=0) + 1
    for name, schema in declared.items():
        files = history.setdefault(name, [])
        if files and (name in amend or files[-1].schema == schema):
            files[-1] = files[-1]._replace(schema=schema)
        else:
            files.append(SchemaFile(name, files[-1].version + 1 if files else 1, next_id, schema))
            next_id += 1
    return history


def _breaking(history: Mapping[str, list[SchemaFile]], declared: Mapping[str, Schema]) -> Iterator[str]:
    owners: dict[int, SchemaFile] = {}
    for name, files in history.items():
        if name not in declared:
            yield f"{name} is no longer declared, and its subscribers would be left waiting; declare it again"
        for position, file in enumerate(files):
            if (owner := owners.setdefault(file.id, file)) is not file:
                yield f"{name} and {owner.name} both have the id {file.id}; generate the newer one again"
            for problem in breaks(files[position - 1].schema, file.schema) if position else ():
                yield f"{name} v{file.version}: {problem}"
