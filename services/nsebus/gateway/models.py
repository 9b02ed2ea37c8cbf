"""The replies' types, for the OpenAPI description. They follow the client's record classes."""

from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from functools import cache, reduce
from operator import or_
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

from pydantic import BaseModel, Field, create_model

from nsebus.bus.reader.stream import TopicStream
from nsebus.client.chain import OptionChain
from nsebus.client.records import CLASSES
from nsebus.diagnostics.status.report import Report

_EXACT = Annotated[str, Field(pattern=r"^-?[0-9]+(\.[0-9]+)?$", examples=["100.0500"])]
_STALE = Field(None, description="Present if the data is stale: it is whole only up to this moment.")


class Problem(BaseModel):
    detail: str = Field(description="The cause, then the remedy.")


@dataclass(frozen=True)
class Status(Report):
    """What `nsebus status --json` prints."""

    problems: list[str] = field(kw_only=True)


def page_model(stream: TopicStream) -> Any:
    row_class = CLASSES[stream.topic.schema_name][0]
    docs = {each["name"]: each.get("doc") for each in (stream.schema or {})["fields"]}
    record = _model(row_class, docs, topic=(str, Field(description="The topic's full name")))
    return create_model(
        f"{row_class.__name__}Page",
        records=(list[record], ...),  # type: ignore[valid-type]
        next=(str, Field(None, description="Present if more follow. Send it as `after` to get them.")),
        stale_since=(datetime, _STALE),
    )


def chain_model() -> Any:
    return _model(OptionChain, {}, stale_since=(datetime, _STALE))


def _model(row_class: Any, docs: dict[str, str | None], **more: Any) -> Any:
    """A nullable field is not required, since a record that an earlier release wrote may lack it."""
    fields: dict[str, Any] = {
        name: (_as_sent(kind), Field(None if NoneType in get_args(kind) else ..., description=docs.get(name)))
        for name, kind in get_type_hints(row_class).items()
    }
    return create_model(row_class.__name__, __doc__=row_class.__doc__, **more, **fields)


@cache
def _as_sent(kind: Any) -> Any:
    if get_origin(kind) in (UnionType, Union):
        return reduce(or_, map(_as_sent, get_args(kind)))
    if get_origin(kind) is list:
        return list[_as_sent(get_args(kind)[0])]  # type: ignore[misc]
    if hasattr(kind, "_fields"):
        return _model(kind, {})
    return {Decimal: _EXACT, float: float | None}.get(kind, kind)  # JSON has null for a NaN
