"""Corporate Data, version 1.0.5. Little-endian, over TCP, with resend."""

from dataclasses import replace
from datetime import time

from nsebus.feeds import corporate
from nsebus.feeds.corporate import number, percent, text
from nsebus.feeds.layout import Field, Group, Kind, Layout
from nsebus.feeds.spec import FeedSpec, LoginSpec

LOGIN_REQUEST_CODE, LOGIN_REPLY_CODE, RESEND_REQUEST_CODE, RESEND_REPLY_CODE = range(1000, 1004)

_CATEGORY = Field("category_id", Kind.INT, 2, "The category, by version 1's own numbers")
_HOLDER = text("holder_name", 151, "The holder")
_DR_TYPE = text("dr_type", 7, "ADR, GDR, SDR or OTHERS")
_RECEIPTS = number("outstanding_drs", "Depository receipts outstanding")
_SHARES = number("shares", "Shares")
_PCT = percent("pct", "Their part of all shares")
_HOLDING = (
    number("holders", "Shareholders"),
    _SHARES,
    number("demat_shares", "Shares held in electronic form"),
    percent("pct_of_a_and_b", "Their part of what promoters and the public hold"),
    _PCT,
)
_TOTALS = {
    "promoter_indian": "Indian promoters (A1)",
    "promoter_foreign": "Foreign promoters (A2)",
    "promoter": "All promoters (A)",
    "institutions": "Public institutions (B1)",
    "non_institutions": "The rest of the public (B2)",
    "public": "All the public (B)",
    "promoter_and_public": "A and B",
    "custodians": "Shares behind depository receipts (C)",
    "total": "A, B and C",
}


def _row(name: str, doc: str, *fields: Field | Group) -> Layout:
    return Layout(f"corporate.v1.{name}", doc, (*corporate.FILING, *fields))


MESSAGES = {
    1004: corporate.V1_ANNOUNCEMENT,
    1005: corporate.RESULT,
    1006: corporate.SEGMENT,
    1007: _row("holding", "What one category holds", _CATEGORY, *_HOLDING),
    1008: _row("promoter", "What a named promoter holds", _CATEGORY, _HOLDER, _SHARES, _PCT),
    1009: _row("public", "What a named public holder holds", _CATEGORY, _HOLDER, _SHARES, _PCT),
    1010: _row("locked-in", "A named holder's locked-in shares", _HOLDER, _SHARES, _PCT),
    1011: _row("dr", "One type of depository receipt", _DR_TYPE, _RECEIPTS, _SHARES, _PCT),
    1012: _row("dr-holder", "A named holder of depository receipts", _HOLDER, _DR_TYPE, _SHARES, _PCT),
    1013: _row(
        "other-holder",
        "One part of an 'any other' category",
        _CATEGORY,
        text("category_name", 200, "The company's name for this part"),
        *_HOLDING,
    ),
    corporate.END_OF_FEED_CODE: corporate.END_OF_FEED,
    1016: _row(
        "holding-total",
        "The filing's own totals of its categories",
        *(Group(name, "Subtotal", doc, _HOLDING) for name, doc in _TOTALS.items()),
    ),
    1017: _row("promoter-total", "The total of the named promoters", _SHARES, _PCT),
    1018: _row("public-total", "The total of the named public holders", _SHARES, _PCT),
    1019: _row("locked-in-total", "The total of the locked-in shares", _SHARES, _PCT),
    1020: _row("dr-total", "The total of the depository receipts", _RECEIPTS, _SHARES, _PCT),
    1021: _row("dr-holder-total", "The total of the named holders of receipts", _SHARES, _PCT),
}

SPEC = FeedSpec(
    name="corporate-v1",
    title="Corporate Data v1",
    rank=2,
    transports=("tcp", "multicast"),
    wire=replace(
        corporate.BATCHES,
        login=LoginSpec(
            request_code=LOGIN_REQUEST_CODE,
            reply_code=LOGIN_REPLY_CODE,
            password_width=9,
            resend_codes=(RESEND_REQUEST_CODE, RESEND_REPLY_CODE),
        ),
    ),
    messages={str(code): layout for code, layout in MESSAGES.items()},
    hours=(time(8), time(19)),
    silence_seconds=120,
    padding=b"\0",
)
