"""Each route's query string. A parameter that a route does not know is refused, as it is likely a slip."""

import datetime as dt
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

from nsebus.base.clock import IST
from nsebus.gateway.records import Refusal

_EARLIEST, _LATEST = dt.datetime(1971, 1, 1, tzinfo=IST), dt.datetime(9000, 1, 1, tzinfo=IST)


def _parse_date(text: Any) -> dt.date:
    try:
        return dt.date.fromisoformat(str(text))
    except ValueError:
        raise ValueError("write a date as 2024-11-28") from None


def _parse_moment(text: Any) -> dt.datetime:
    # A zone's + arrives as a space unless it was escaped.
    spelt = re.sub(r"(T[\d:.]+) (\d\d:?\d\d)$", r"\1+\2", str(text).upper())
    try:
        return dt.datetime.fromisoformat(spelt)
    except ValueError:
        raise ValueError("write a date as 2024-11-28, or a time as 2024-11-28T09:15") from None


def _in_range(moment: dt.datetime) -> dt.datetime:
    """In IST unless it has a zone. No bar lies outside the range, and sums would overflow there."""
    return min(max(moment if moment.tzinfo else moment.replace(tzinfo=IST), _EARLIEST), _LATEST)


Name = Annotated[str, Field(min_length=1, max_length=100)]
Day = Annotated[dt.date, BeforeValidator(_parse_date)]
Moment = Annotated[
    dt.datetime,
    BeforeValidator(_parse_moment),
    AfterValidator(_in_range),
    WithJsonSchema({"type": "string", "pattern": r"^\d{4}-?\d\d-?\d\d", "examples": ["2024-11-28T09:15"]}),
]


class SourceQuery(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    source: Name | None = None
    """Only this source's records."""


class Paged(SourceQuery):
    limit: int | None = Field(default=None, ge=1)
    """At most so many records. A reply never has more than `gateway.max_records`."""
    after: str | None = Field(default=None, max_length=400)
    """The `next` of the page before."""


class Names(SourceQuery):
    instrument: list[Name] = []
    """Only these instruments. Repeat it for several."""
    symbol: list[Name] = []
    """Every instrument of these symbols, as well as those in `instrument`. Repeat it for several."""


class NamesQuery(Paged, Names):
    pass


class SearchQuery(NamesQuery):
    q: str | None = Field(default=None, max_length=100)
    """Words that the instrument's name or description must have, in any case. The nearest come first."""


class AnnouncementsQuery(NamesQuery):
    order: Literal["oldest", "newest"] = "oldest"
    """Which come first, as published."""


class BarsQuery(Paged):
    instrument: Name
    interval: Name
    """One of `bars.intervals`."""
    date: Day | None = None
    """One trade date. With no `date`, `from` or `to`, it is the instrument's newest."""
    since: Moment | None = Field(default=None, alias="from")
    """Bars that start at this date or time, or later. A time with no zone is in IST."""
    to: Moment | None = None
    """Bars that start before this date or time."""

    def span(self) -> tuple[dt.datetime | None, dt.datetime | None]:
        if self.date and (self.since or self.to):
            raise Refusal(422, "date and from or to were given together; give one date, or a range")
        if self.since and self.to and self.since > self.to:
            raise Refusal(422, "the range ends before it starts; exchange from and to")
        if self.date:
            midnight = _in_range(dt.datetime.combine(self.date, dt.time()))
            return midnight, midnight + dt.timedelta(days=1)
        return self.since, self.to

    def resumes_at(self) -> dt.datetime | None:
        """The start of the last bar on the page before."""
        with suppress(ValueError):
            return _in_range(dt.datetime.fromisoformat((self.after or "").partition("|")[0]))
        return None


class ChainQuery(SourceQuery):
    expiry: Day | None = None
    """The default is the nearest."""


class StreamQuery(Names):
    topic: Name


def describe(errors: Iterable[Mapping[str, Any]]) -> str:
    """Pydantic's complaints as one line."""

    def one(error: Mapping[str, Any]) -> str:
        name = next((part[:80] for part in reversed(error["loc"]) if isinstance(part, str)), "a parameter")
        if error["type"] == "missing":
            return f"{name} is missing; add it"
        if error["type"] == "extra_forbidden":
            return f"there is no parameter {name!r} here; see /openapi.json"
        advice = error["msg"].removeprefix("Value error, ")
        return f"{name} cannot be {str(error['input'])[:80]!r}; {advice[0].lower()}{advice[1:]}"

    return ". ".join(map(one, list(errors)[:5]))
