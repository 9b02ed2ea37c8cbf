"""The committed schemas: `schemas/NAME/vVERSION-idID.avsc`."""

import json
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

from nsebus.avro.schema import Schema

BUNDLE = Path(__file__).with_name("schemas.json")
"""A generated copy of them all, since the client is installed apart from the checkout."""
_FILE_NAME = re.compile(r"v(\d+)-id(\d+)\.avsc")


class SchemaFile(NamedTuple):
    name: str
    version: int
    id: int
    schema: Schema

    def path(self, folder: Path) -> Path:
        return folder / self.name / f"v{self.version}-id{self.id}.avsc"


def read_schema_files(folder: Path) -> dict[str, list[SchemaFile]]:
    """Each schema's versions, oldest first."""
    versions: dict[str, list[SchemaFile]] = {}
    for path in sorted(folder.glob("*/*.avsc")):
        if found := _FILE_NAME.fullmatch(path.name):
            file = SchemaFile(path.parent.name, int(found[1]), int(found[2]), json.loads(path.read_bytes()))
            versions.setdefault(file.name, []).append(file)
    return {name: sorted(files, key=lambda file: file.version) for name, files in versions.items()}


@cache
def bundled() -> dict[str, list[SchemaFile]]:
    versions: dict[str, list[SchemaFile]] = {}
    for fields in json.loads(BUNDLE.read_bytes()):
        file = SchemaFile(*fields)
        versions.setdefault(file.name, []).append(file)
    return versions
