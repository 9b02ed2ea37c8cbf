"""Keeps each security's notices, and publishes one record for each action that they speak of."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from nsebus.avro.schema import DATE, INSTRUMENT, SOURCE, column, record
from nsebus.base.clock import to_date
from nsebus.base.settings import Settings
from nsebus.derived.actions.purposes import parse_purpose
from nsebus.derived.actions.revisions import ActionNotice, standing
from nsebus.derived.columns import IDENTITY_COLUMNS, VERSION, optional, price
from nsebus.derived.derivation import Derivation, Output, Record, Table
from nsebus.derived.rows import market_topics

ACTIONS = Table(
    "actions",
    "source, instrument, ex-date, description",
    record(
        "action",
        "A security's corporate action. A tombstone follows when a later notice revises it",
        (
            SOURCE,
            column("trade_date", DATE, "The last day on which it was announced"),
            INSTRUMENT,
            *IDENTITY_COLUMNS[:2],
            column("ex_date", DATE, "The first day on which the security trades without it"),
            column("description", "string", "NSE's words"),
            column(
                "kind",
                "string",
                "bonus, split, consolidation, rights, bonus_non_equity, capital_reduction, demerger or "
                "scheme, with + between several; else dividend, buyback, meeting, other or unknown",
            ),
            price("dividend", "The dividend for each share, if the description gives it"),
            optional(
                "price_factor",
                "double",
                "Multiplies prices before the ex-date. It is 1 if the number of shares stays as it is, "
                "and null if the description cannot give it",
            ),
            column(
                "announced_on", DATE, "The first day on which it was announced with this date and wording"
            ),
            VERSION,
        ),
    ),
    shared_schema="action",
)


class CorporateAction(NamedTuple):
    source: str
    trade_date: int
    raw_offset: int
    instrument: str
    symbol: str | None
    series: str | None
    ex_date: int | None
    description: str | None
    bonus: bool | None
    rights: bool | None


class SecurityRow(NamedTuple):
    source: str
    instrument: str
    symbol: str | None
    series: str | None


Wording = tuple[int, str, bool, bool]
"""An ex-date, a description, and the flags for a bonus and for rights."""


class Actions(Derivation):
    """It keeps every date on which a notice came, so that a retraction can bring back what was revised."""

    inputs = dict.fromkeys(market_topics("corporate-action"), CorporateAction)
    outputs = (ACTIONS,)

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._sent: defaultdict[SecurityRow, dict[Wording, dict[int, int]]] = defaultdict(dict)
        """The raw offset at which each wording first came on each trade date."""
        self._before: dict[SecurityRow, dict[str, Record]] = {}
        """The published records of the securities that have had a notice since."""

    def apply(self, topic: str, rows: list[Any]) -> None:
        for row in rows:
            if row.ex_date is not None:
                security = SecurityRow(row.source, row.instrument, row.symbol, row.series)
                wording = (row.ex_date, row.description or "", bool(row.bonus), bool(row.rights))
                dates = self._changing(security).setdefault(wording, {})
                dates[row.trade_date] = min(row.raw_offset, dates.get(row.trade_date, row.raw_offset))

    def withdraw(self, source: str, trade_date: int) -> None:
        for security, wordings in self._sent.items():
            for wording, dates in list(wordings.items()) if security.source == source else ():
                if trade_date in dates:
                    del self._changing(security)[wording][trade_date]
                    if not dates:
                        del wordings[wording]

    def drain(self) -> Iterator[Output]:
        while self._before:
            security, before = self._before.popitem()
            after = self._records(security)
            for key in before | after:
                if before.get(key) != after.get(key):
                    yield ACTIONS.name, key, after.get(key)

    def save(self) -> Any:
        return [
            (security, [(wording, [*dates.items()]) for wording, dates in wordings.items()])
            for security, wordings in self._sent.items()
        ]

    def restore(self, saved: Any) -> None:
        for security, wordings in saved:
            self._sent[SecurityRow(*security)] = {tuple(wording): dict(dates) for wording, dates in wordings}

    def _changing(self, security: SecurityRow) -> dict[Wording, dict[int, int]]:
        if security not in self._before:
            self._before[security] = self._records(security)
        return self._sent[security]

    def _records(self, security: SecurityRow) -> dict[str, Record]:
        source, instrument, *names = security
        records: dict[str, Record] = {}
        for notice in standing(self._notices(security)):
            ex_date, description, purpose, *_ = notice
            factor = float(purpose.factor) if purpose.factor else None
            action = (ex_date, description, purpose.kind, purpose.dividend, factor, notice.first_sent)
            key = f"{source}|{instrument}|{to_date(ex_date)}|{description}"
            records[key] = (source, notice.last_sent, instrument, *names, *action)
        return records

    def _notices(self, security: SecurityRow) -> Iterator[ActionNotice]:
        for (ex_date, description, bonus, rights), dates in self._sent[security].items():
            purpose = parse_purpose(description, has_bonus=bonus, has_rights=rights)
            yield ActionNotice(ex_date, description, purpose, dates.keys(), dates[min(dates)])
