"""Shareholding and results, each whole in one record."""

from nsebus.avro.schema import (
    DATE,
    ENVELOPE,
    SOURCE,
    TIME,
    TRADE_DATE,
    Schema,
    array,
    column,
    layout_schema,
    nested,
    record,
)
from nsebus.derived.columns import VERSION, optional
from nsebus.derived.derivation import Table
from nsebus.feeds import corporate
from nsebus.feeds.layout import Layout

SHARES = {
    "total_shares": "All shares",
    "promoter_shares": "Shares of the promoters and their group",
    "public_shares": "Shares of the public",
    "non_public_shares": "Shares behind depository receipts and, in version 2, of employee trusts",
    "mutual_fund_shares": "Public shares of mutual funds",
    "foreign_portfolio_shares": "Public shares of foreign portfolio (in version 1, institutional) investors",
    "insurance_shares": "Public shares of insurers",
    "bank_shares": "Public shares of banks and financial institutions",
    "individual_shares": "Public shares of individuals",
    "pledged_shares": "Shares pledged or encumbered; null in version 1",
    "locked_in_shares": "Shares locked in",
}
PERCENTAGES = {
    "promoter_pct": "The promoters' part of all shares but those behind depository receipts",
    "public_pct": "The public's part of the same",
    "non_public_pct": "Employee trusts' part of the same; null in version 1",
    "promoter_pledged_pct": "The part of the promoters' own shares that is pledged; null in version 1",
}
_KNOWN_AT = column(
    "known_at", TIME, "When the last of its inputs was received; use nothing in it before then"
)

_HOLDER = nested(
    "Holder",
    (
        optional("name", "string", "The holder"),
        column("group", "string", "PROMOTER, PUBLIC or NON_PUBLIC"),
        optional("category", "string", "The name of the category that includes its shares"),
        column("shares", "long", "Shares held"),
        optional("pct", "double", "Their part, as filed (percent)"),
        optional("pledged_shares", "long", "Shares pledged or encumbered; null in version 1"),
        optional("locked_in_shares", "long", "Shares locked in, where the filing says"),
    ),
)
SHAREHOLDING = Table(
    "shareholding",
    "symbol, as-on date",
    record(
        "shareholding",
        "Who owns a company on one day, from either version of Corporate Data",
        (
            SOURCE,
            TRADE_DATE,
            column("symbol", "string", "NSE's symbol"),
            column("as_on_date", DATE, "The day that the filing describes"),
            optional("company_name", "string", "The company's name"),
            *(optional(name, "long", doc) for name, doc in SHARES.items()),
            *(optional(name, "double", f"{doc} (percent)") for name, doc in PERCENTAGES.items()),
            column("holders", array(_HOLDER), "The holders that the filing names, in its order"),
            optional("previous_as_on_date", DATE, "The nearest earlier period that has a filing"),
            *(optional(f"{name}_change", "long", f"Change in {name} since then") for name in SHARES),
            *(
                optional(f"{name}_change", "double", f"Change in {name} since then (percentage points)")
                for name in PERCENTAGES
            ),
            column("reconciled", "boolean", "Whether the parts meet the filing's own totals"),
            column("problems", array("string"), "What is missing or off, when they do not"),
            _KNOWN_AT,
            column("filing_known_at", TIME, "The same for this filing alone, without the changes"),
            VERSION,
        ),
    ),
)


def _own_columns(layout: Layout) -> list[Schema]:
    columns: list[Schema] = layout_schema(layout)["fields"]
    return columns[len(ENVELOPE) :]


_SEGMENT = nested(
    "Segment", (each for each in _own_columns(corporate.SEGMENT) if each["name"] != "result_id")
)
RESULTS = Table(
    "results",
    "symbol, period from, period to, consolidated, cumulative",
    record(
        "results",
        "A company's newest result for one period, with its segments",
        (
            SOURCE,
            TRADE_DATE,
            *_own_columns(corporate.RESULT),
            column("segments", array(_SEGMENT), "Its figures by business segment, in the order sent"),
            _KNOWN_AT,
            VERSION,
        ),
    ),
)
