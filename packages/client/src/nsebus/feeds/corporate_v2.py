"""Corporate Data, version 2.3. Little-endian, over multicast. NSE has not published its code numbers."""

from dataclasses import replace
from datetime import time

from nsebus.feeds import corporate
from nsebus.feeds.corporate import number, percent, text
from nsebus.feeds.layout import Field, Kind, Layout
from nsebus.feeds.spec import FeedSpec

_HOLDERS = number("holders", "Shareholders")
_SHARES = number("shares", "Shares")
_CATEGORY = text("category", 51, "The category, by version 2's own numbers; null for a named holder")
_HOLDING = (
    text("name", 101, "The category's or the holder's name"),
    _HOLDERS,
    number("fully_paid_shares", "Shares that are fully paid"),
    number("partly_paid_shares", "Shares that are partly paid"),
    number("dr_shares", "Shares behind depository receipts"),
    _SHARES,
    percent("pct", "Their part of all shares but those behind depository receipts", 8),
    number("votes_class_x", "Votes of the first class"),
    number("votes_class_y", "Votes of the second class"),
    number("votes", "Votes of both classes"),
    percent("votes_pct", "Their part of all votes", 8),
    number("convertible_shares", "Shares behind convertibles and warrants"),
    percent("diluted_pct", "Their part if every convertible were converted", 8),
    number("locked_in_shares", "Shares that are locked in"),
    percent("locked_in_pct", "The part of this row's shares that is locked in", 8),
    number("pledged_shares", "Shares that are pledged or encumbered"),
    percent("pledged_pct", "The part of this row's shares that is pledged", 8),
    number("demat_shares", "Shares held in electronic form"),
)
_TABLE_ROW = (
    text("category", 51, "The category; null for a named holder, and for a company's own under Any Other"),
    Field("pan", Kind.PAN, 11, "The holder's tax number; masked unless the source has keep_pan"),
    *_HOLDING,
    number("parent_id", "The row that already includes a named holder's shares"),
)


def _row(name: str, doc: str, *fields: Field) -> tuple[str, Layout]:
    return name, Layout(f"corporate.v2.{name}", doc, (*corporate.FILING, *fields))


MESSAGES = dict(
    (
        ("announcement", corporate.ANNOUNCEMENT),
        ("result", corporate.RESULT),
        ("segment", corporate.SEGMENT),
        _row(
            "declaration",
            "A company's answer to one of a filing's opening questions",
            text("serial_number", 6, "The question's number"),
            text("particulars", 101, "The question"),
            text("promoter", 11, "The answer for promoters"),
            text("public", 4, "The answer for the public"),
            text("non_public", 4, "The answer for the others"),
        ),
        _row("summary", "A row of a filing's summary table", _CATEGORY, *_HOLDING),
        _row("promoter", "A heading, category, total or holder in the promoters' table", *_TABLE_ROW),
        _row("public", "A heading, category, total or holder in the public's table", *_TABLE_ROW),
        _row("non-public", "A row in the table of those neither promoter nor public", *_TABLE_ROW),
        _row("promoter-unclaimed", "Promoters' shares that nobody has claimed", _HOLDERS, _SHARES),
        _row(
            "concert",
            "Holders who act in concert",
            text("holder_name", 301, "The holder"),
            text("concert_name", 301, "Who acts with that holder"),
            _HOLDERS,
            percent("pct", "Their part of all shares", 8),
        ),
        _row("public-unclaimed", "Public shares that nobody has claimed", _HOLDERS, _SHARES),
        ("end-of-feed", corporate.END_OF_FEED),
    )
)
"""By the names that `[sources.NAME.codes]` uses. The thirteenth message, the heartbeat, has no layout."""
HEARTBEAT = "heartbeat"
GUESSED_CODES = {
    **{1007: "declaration", 1008: "summary", 1009: "promoter", 1010: "public", 1011: "non-public"},
    **{1012: "promoter-unclaimed", 1013: "concert", 1016: "public-unclaimed"},
}
"""By the order of the specification's sections. `inspect --summary` offers these; nothing applies them."""

SPEC = FeedSpec(
    name="corporate-v2",
    title="Corporate Data v2",
    rank=3,
    transports=("multicast",),
    wire=replace(corporate.BATCHES, codes="unpublished"),
    messages=MESSAGES,
    hours=(time(7, 30), time(22, 30)),
    silence_seconds=120,
    padding=b"\0",
    has_attachments=True,
)


def names_of_size(size: int) -> list[str]:
    """The messages whose data is this long."""
    return [name for name, layout in MESSAGES.items() if layout.size == size]


def names_sharing_a_size() -> list[str]:
    """The messages that only their code can tell apart."""
    return [name for name, layout in MESSAGES.items() if len(names_of_size(layout.size)) > 1]
