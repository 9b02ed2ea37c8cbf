"""Each route's query string, and a socket's requests. An unknown parameter is refused, as likely a slip."""

import datetime as dt
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    WithJsonSchema,
)
from starlette.datastructures import QueryParams

from nsebus.base.clock import IST
from nsebus.client.as_of import AsOf
from nsebus.gateway.records import Refusal

_EARLIEST = dt.datetime(1971, 1, 1, tzinfo=IST)
_LATEST = dt.datetime(9000, 1, 1, tzinfo=IST)


def _parse_date(text: Any) -> dt.date:
    try:
        return dt.date.fromisoformat(str(text))
    except ValueError:
        raise ValueError("write a date as 2024-11-28") from None


def _with_zone(text: Any) -> str:
    """A zone's + arrives as a space unless it was escaped."""
    return re.sub(r"(T[\d:.]+) (\d\d:?\d\d)$", r"\1+\2", str(text).upper())


def _parse_moment(text: Any) -> dt.datetime:
    try:
        return dt.datetime.fromisoformat(_with_zone(text))
    except ValueError:
        raise ValueError("write a date as 2024-11-28, or a time as 2024-11-28T09:15") from None


def _parse_as_of(text: Any) -> AsOf:
    moment = _in_range(_parse_moment(text))
    return AsOf.parse(moment if len(str(text)) > len("2024-11-28") else moment.date())


def _in_range(moment: dt.datetime) -> dt.datetime:
    """In IST unless it has a zone. No bar lies outside the range, and sums would overflow there."""
    return min(max(moment if moment.tzinfo else moment.replace(tzinfo=IST), _EARLIEST), _LATEST)


Name = Annotated[str, Field(min_length=1, max_length=100)]
Day = Annotated[dt.date, BeforeValidator(_parse_date)]
_AS_TEXT = WithJsonSchema(
    {"type": "string", "pattern": r"^\d{4}-?\d\d-?\d\d", "examples": ["2024-11-28T09:15"]}
)
Moment = Annotated[dt.datetime, BeforeValidator(_parse_moment), AfterValidator(_in_range), _AS_TEXT]
Stood = Annotated[AsOf, PlainValidator(_parse_as_of), _AS_TEXT]


class SourceQuery(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    source: Name | None = None
    """Only this source's records."""


class MayBePartial(SourceQuery):
    partial: bool = False
    """Take what there is, where the answer would not be whole. `incomplete` then lists the rest."""


class AsItStood(MayBePartial):
    as_of: Stood | None = None
    """What was known at the end of this trade date, or at this time."""


class Paged(MayBePartial):
    limit: int | None = Field(default=None, ge=1)
    """At most so many records. A reply never has more than `gateway.max_records`."""
    after: str | None = Field(default=None, max_length=400)
    """The `next` of the page before."""


class NameFilters(SourceQuery):
    instrument: list[Name] = []
    """Only these instruments. Repeat it for several."""
    symbol: list[Name] = []
    """Every instrument of these symbols, as well as those in `instrument`. Repeat it for several."""


class NamesQuery(Paged, NameFilters):
    pass


class FilingsQuery(NamesQuery, AsItStood):
    pass


class SearchQuery(NamesQuery):
    q: str | None = Field(default=None, max_length=100)
    """Words that the instrument's name or description must have, in any case. The nearest come first."""


class LatestQuery(SearchQuery):
    date: Day | None = None
    """Only quotes of this trade date."""
    sort: Name | None = None
    """A numeric field, with a minus before it for the greatest first. Records that lack it come last."""


class HoldersQuery(NamesQuery):
    q: str = Field(max_length=100)
    """Words that the holder's name must have, in any case."""


class AnnouncementsQuery(NamesQuery):
    q: str | None = Field(default=None, max_length=100)
    """A symbol or an instrument, in any case; or else words of a symbol or of a company's name."""
    order: Literal["oldest", "newest"] = "oldest"
    """Which come first, by the time of the announcement."""


class BarsQuery(Paged):
    instrument: list[Name]
    """A name of its own, or a continuous future's such as NIFTY-I. Repeat it for several."""
    interval: Name
    """One of `bars.intervals`, a multiple of one, 1w or 1M."""
    last: int | None = Field(default=None, ge=1, le=10_000)
    """Only each instrument's last so many, before `to` or now, across days."""
    adjust: bool = False
    """Correct earlier bars for bonuses and splits, and a continuous future's for its rolls."""
    date: Day | None = None
    """One trade date. With no `date`, `from`, `to` or `last`, it is the instrument's newest."""
    since: Moment | None = Field(default=None, alias="from")
    """Bars that start at this date or time, or later. A time with no zone is in IST."""
    to: Moment | None = None
    """Bars that start before this date or time."""

    def span(self) -> tuple[dt.datetime | None, dt.datetime | None]:
        if self.date and (self.since or self.to):
            raise Refusal(422, "date and from or to were given together; give one date, or a range")
        if self.since and self.to and self.since > self.to:
            raise Refusal(422, "the range ends before it starts; exchange from and to")
        if self.since and self.since == self.to:
            raise Refusal(422, "the range is empty, since to is left out; give a later to, or use date")
        if self.date:
            midnight = _in_range(dt.datetime.combine(self.date, dt.time()))
            return midnight, midnight + dt.timedelta(days=1)
        return self.since, self.to

    def resumes_at(self) -> dt.datetime | None:
        """The start of the last bar on the page before."""
        with suppress(ValueError):
            return _in_range(dt.datetime.fromisoformat((self.after or "").partition("|")[0]))
        return None


class ChainQuery(AsItStood):
    expiry: Day | None = None
    """The default is the nearest."""


class _StreamQuery(NameFilters):
    topic: Name


class _SocketRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")


class _WithId(BaseModel):
    id: Name | int


class Subscribe(_SocketRequest, _WithId):
    op: Literal["subscribe"] = "subscribe"
    topic: Name
    instruments: list[Name] = []
    symbols: list[Name] = []
    source: Name | None = None
    after: str | None = None


class Unsubscribe(_SocketRequest, _WithId):
    op: Literal["unsubscribe"]


class Renew(_SocketRequest):
    op: Literal["token"]
    token: str


_AnyRequest = Subscribe | Unsubscribe | Renew
_REQUESTS: TypeAdapter[_AnyRequest] = TypeAdapter(Annotated[_AnyRequest, Field(discriminator="op")])


def parse_url(given: QueryParams) -> Subscribe:
    """What a socket that has a query string follows."""
    if len(given.getlist("topic")) > 1:
        raise Refusal(422, "a URL names one topic; leave it out, and subscribe to each")
    try:
        names = {name: given.getlist(name) for name in ("instrument", "symbol")}
        url = _StreamQuery.model_validate(dict(given) | names)
    except ValidationError as error:
        raise Refusal(422, describe(error.errors())) from None
    return Subscribe(id=0, topic=url.topic, instruments=url.instrument, symbols=url.symbol, source=url.source)


def parse_request(text: str | bytes) -> _AnyRequest:
    try:
        request = _REQUESTS.validate_json(text)
    except ValidationError as error:
        if not error.errors()[0]["loc"]:
            raise Refusal(
                422, "that is no request; send JSON whose op is subscribe, unsubscribe or token"
            ) from None
        raise Refusal(422, describe(error.errors(), "see docs/gateway.md")) from None
    if isinstance(request, Subscribe) and not (request.instruments or request.symbols):
        for names in request.model_fields_set & {"instruments", "symbols"}:
            raise Refusal(422, f"the list of {names} is empty; name one, or leave it out to get all")
    return request


def id_in(text: str | bytes) -> dict[str, str | int]:
    """For the answer to a wrong request."""
    with suppress(ValidationError):
        return {"id": _WithId.model_validate_json(text).id}
    return {}


def describe(errors: Iterable[Mapping[str, Any]], help_: str = "see /openapi.json") -> str:
    """Pydantic's complaints as one line."""

    def one(error: Mapping[str, Any]) -> str:
        name = next((part[:80] for part in reversed(error["loc"]) if isinstance(part, str)), "a parameter")
        if error["type"] == "missing":
            return f"{name} is missing; add it"
        if error["type"] == "extra_forbidden":
            return f"there is no parameter {name!r} here; {help_}"
        advice = error["msg"].removeprefix("Value error, ")
        return f"{name} cannot be {str(error['input'])[:80]!r}; {advice[0].lower()}{advice[1:]}"

    return ". ".join(map(one, list(errors)[:5]))
