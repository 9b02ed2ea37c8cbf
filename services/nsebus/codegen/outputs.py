"""Every generated file, by its path in the checkout."""

from collections.abc import Collection, Mapping
from pathlib import Path

from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings
from nsebus.bus.catalogue import catalogue, declared_schemas
from nsebus.codegen.classes import client_modules
from nsebus.codegen.reference import reference_pages
from nsebus.codegen.schemas import bundle, schema_files, schema_history
from nsebus.codegen.settings_page import settings_page

ROOT = Path(__file__).parents[3]
_SCHEMAS, _CLIENT, _DOCS = Path("schemas"), Path("packages/client/src/nsebus/client"), Path("docs")


def generated_files(root: Path, amend: Collection[str] = ()) -> dict[Path, str]:
    if not (root / _SCHEMAS).is_dir():
        raise SetupError(f"{root} is no checkout of nsebus; name one with --root")
    topics = [topic for topic in catalogue(Settings()).values() if topic.schema]
    history = schema_history(root / _SCHEMAS, declared_schemas(), amend)
    by_folder = {
        _SCHEMAS: schema_files(history),
        _CLIENT.with_name("bus"): {"schemas.json": bundle(history)},
        _CLIENT: client_modules(topics),
        _DOCS: reference_pages(topics) | {"settings-reference.md": settings_page()},
    }
    return {folder / name: text for folder, files in by_folder.items() for name, text in files.items()}


def stale_files(root: Path, files: Mapping[Path, str]) -> dict[Path, str]:
    return {
        path: text
        for path, text in files.items()
        if not (root / path).exists() or (root / path).read_text("utf-8") != text
    }
