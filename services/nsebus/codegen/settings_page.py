"""The reference of every setting, from the settings' own declarations."""

import ast
import inspect
import json
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from nsebus.base.settings import Settings
from nsebus.base.settings.loading import section_in
from nsebus.base.settings.section import Hours, Section

_OPENING = """\
# Every setting

`make generate` writes this page from the declarations. [Settings](settings.md) says where they are read from.
"""


def settings_page() -> str:
    return "\n".join((_OPENING, *_section(Settings, "", "Top level")))


def _section(section: type[BaseModel], path: str, heading: str) -> Iterator[str]:
    inner = {
        name: found
        for name, field in section.model_fields.items()
        if (found := section_in(field.annotation)) and found is not Hours
    }
    yield from (f"## {heading}", "", "| Setting | Default | Meaning |", "|---|---|---|")
    docs = _docstrings(section)
    yield from (
        _row(name, field, docs[name]) for name, field in section.model_fields.items() if name not in inner
    )
    yield ""
    for name, found in inner.items():
        container = get_origin(section.model_fields[name].annotation)
        table = f"{path}{name}.NAME" if container is dict else f"{path}{name}"
        yield from _section(found, f"{table}.", f"`[[{table}]]`" if container is tuple else f"`[{table}]`")


def _docstrings(section: type[BaseModel]) -> defaultdict[str, str]:
    """Of its fields. Pydantic can read them too, but would then parse the source at every command's start."""
    found = defaultdict(str)
    for each in reversed([base for base in section.__mro__ if issubclass(base, Section)]):
        definition: Any = ast.parse(inspect.getsource(each)).body[0]
        for pair in pairwise(definition.body):
            match pair:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    found[name] = text
    return found


def _row(name: str, field: FieldInfo, doc: str) -> str:
    default = (
        None if field.is_required() else to_jsonable_python(field.get_default(call_default_factory=True))
    )
    shown = "" if default in (None, [], {}) else f"`{_to_toml(default)}`"
    kinds = (field.annotation, *get_args(field.annotation))
    choices = [f"`{choice}`" for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    meaning = " ".join(doc.split())
    return f"| `{name}` | {shown} | {meaning}{f' Choose from {_listed(choices)}.' if choices else ''} |"


def _listed(choices: list[str]) -> str:
    return f"{', '.join(choices[:-1])} and {choices[-1]}"


def _to_toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key} = {json.dumps(inner)}' for key, inner in value.items())}}}"
    return json.dumps(value)
