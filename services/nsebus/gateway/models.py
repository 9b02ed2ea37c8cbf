"""The replies' types, for the OpenAPI description. They follow the client's record classes."""

from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from functools import cache, reduce
from operator import or_
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

from pydantic import BaseModel, Field, create_model

from nsebus.client.chain import OptionChain
from nsebus.client.records import CLASSES
from nsebus.client.records.common import HolderPart, Shareholding
from nsebus.diagnostics.days import DaySummary
from nsebus.diagnostics.status.report import Report
from nsebus.reader.stream import TopicStream

OF_THE_FILING = ("symbol", "company_name", "as_on_date", "known_at", "source")
"""The fields that each of a filing's holders is given."""
_EXACT = Annotated[str, Field(pattern=r"^-?[0-9]+(\.[0-9]+)?$", examples=["100.0500"])]


class Lacking(BaseModel):
    detail: str = Field(description="What is lacking, and why.")
    topic: str = ""
    source: str = ""
    trade_date: date = Field(date.min, description="Present, with the source, if a day is lacking.")


_CAVEATS: dict[str, Any] = {
    "incomplete": (list[Lacking], Field(None, description="With `partial`, what the answer lacks.")),
    "stale_since": (
        datetime,
        Field(None, description="Present if the data is whole only up to this moment."),
    ),
}


class Problem(BaseModel):
    detail: str = Field(description="The cause, then the remedy.")
    sources: list[str] = Field([], description="With 409, those to choose from.")


@dataclass(frozen=True)
class Status(Report):
    """What `nsebus status --json` prints."""

    problems: list[str] = field(kw_only=True)


def numeric_fields(stream: TopicStream) -> list[str]:
    return _numeric_fields(stream.topic.schema_name)


@cache
def _numeric_fields(schema_name: str) -> list[str]:
    kinds = get_type_hints(CLASSES[schema_name][0])
    return [name for name, kind in kinds.items() if {kind, *get_args(kind)} & {int, float, Decimal}]


def page_model(stream: TopicStream) -> Any:
    row_class = CLASSES[stream.topic.schema_name][0]
    docs = {each["name"]: each.get("doc") for each in (stream.schema or {})["fields"]}
    more: dict[str, Any] = {"topic": (str, Field(description="The topic's full name"))}
    if "attachment" in docs:
        more["attachment_url"] = (str, Field(None, description="Present if it has an attachment."))
    return _page_of(_model(row_class, docs, **more))


def holders_model() -> Any:
    filing = get_type_hints(Shareholding)
    return _page_of(_model(HolderPart, {}, **{name: (_as_sent(filing[name]), ...) for name in OF_THE_FILING}))


def _page_of(record: Any) -> Any:
    return create_model(
        f"{record.__name__}Page",
        records=(list[record], ...),
        next=(str, Field(None, description="Present if more follow. Send it as `after` to get them.")),
        **_CAVEATS,
    )


def days_model() -> Any:
    return _page_of(DaySummary)


def chain_model() -> Any:
    return _model(OptionChain, {}, **_CAVEATS)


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
