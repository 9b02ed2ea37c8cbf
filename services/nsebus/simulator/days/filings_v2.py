"""A shareholding filing, as version 2 sends it: headings, categories, named holders and sub-totals mixed."""

from collections.abc import Iterator
from typing import Any

from nsebus.simulator.days import holdings
from nsebus.simulator.days.holdings import NON_PUBLIC, PROMOTERS, PUBLIC, Ownership, Stake, percent

Line = tuple[int, str, tuple[str, ...]] | tuple[int, str]
"""A category's id, then its name and the kinds of holder that it sums, or else its one kind."""

_TABLES: dict[str, tuple[Line, ...]] = {
    "summary": (
        (6, "Promoter & Promoter Group", PROMOTERS),
        (7, "Public", PUBLIC),
        (8, "Non Promoter-Non Public", NON_PUBLIC),
        (9, "Behind depository receipts", ("custodian",)),
        (10, "With employees' trusts", ("trust",)),
    ),
    "promoter": (
        (11, "Indian", ()),
        (12, "family"),
        (15, "parent"),
        (16, "Sub-Total (A)(1)", holdings.INDIAN_PROMOTERS),
        (17, "Foreign", ()),
        (18, "family_abroad"),
        (23, "Sub-Total (A)(2)", holdings.FOREIGN_PROMOTERS),
        (24, "Total (A)", PROMOTERS),
    ),
    "public": (
        (25, "Institutions", ()),
        (26, "funds"),
        (30, "foreign_investors"),
        (31, "banks"),
        (32, "insurers"),
        (35, "Sub-Total (B)(1)", holdings.INSTITUTIONS),
        (36, "Government", ()),
        (37, "Sub-Total (B)(2)", ()),
        (38, "Non-institutions", ()),
        (39, "Individuals", ()),
        (40, "small_holders"),
        (41, "large_holders"),
        (67, "others"),
        (45, "Sub-Total (B)(3)", holdings.NON_INSTITUTIONS),
        (46, "Total (B)", PUBLIC),
    ),
    "non-public": ((61, "custodian"), (63, "trust"), (64, "Total (C)", NON_PUBLIC)),
}
_QUESTIONS = ("Are there depository receipts?", "Are any shares locked in?", "Are any shares pledged?")
PLACEHOLDER_PAN = "XXXXX0000X"


def filing_v2(owners: Ownership) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each row's message, by the end of its topic's name, and its fields."""
    for number, question in enumerate(_QUESTIONS, 1):
        answers = {"promoter": "No" if number == 1 else "Yes", "public": "No"}
        answers["non_public"] = "Yes" if number == 1 else "No"
        yield "declaration", {"serial_number": str(number), "particulars": question} | answers
    for table, lines in _TABLES.items():
        yield from ((table, row) for line in lines for row in _rows(owners, line))
    yield "promoter-unclaimed", {"holders": 0, "shares": 0}
    yield "public-unclaimed", {"holders": 40, "shares": 9000}
    (first, _), (second, _) = owners.stakes["family"].named
    together = percent(owners.shares("family"), _counted_shares(owners))
    yield "concert", {"holder_name": first, "concert_name": second, "holders": 2, "pct": together}


def _rows(owners: Ownership, line: Line) -> Iterator[dict[str, Any]]:
    name, kinds = line[1:] if len(line) == 3 else (owners.stakes[line[1]].name, line[1:])
    stakes = [owners.stakes[kind] for kind in kinds]
    total = Stake(
        name,
        sum(stake.holders for stake in stakes),
        owners.shares(*kinds),
        locked_in=sum(stake.locked_in for stake in stakes),
        pledged=sum(stake.pledged for stake in stakes),
    )
    behind_receipts = owners.shares("custodian") if "custodian" in kinds else 0
    yield {"category": str(line[0])} | _figures(owners, total, behind_receipts)
    for position, (holder, shares) in enumerate(stakes[0].named if len(line) == 2 else ()):
        # The first holder has all that is locked in or pledged.
        stake = (
            total._replace(name=holder, holders=1, shares=shares)
            if position == 0
            else Stake(holder, 1, shares)
        )
        yield {"pan": PLACEHOLDER_PAN, "parent_id": line[0]} | _figures(owners, stake, 0)


def _figures(owners: Ownership, stake: Stake, behind_receipts: int) -> dict[str, Any]:
    part = percent(stake.shares - behind_receipts, _counted_shares(owners))
    return {
        "name": stake.name,
        "holders": stake.holders,
        "fully_paid_shares": stake.shares - behind_receipts,
        "dr_shares": behind_receipts,
        "shares": stake.shares,
        "pct": part,
        "votes_class_x": stake.shares,
        "votes": stake.shares,
        "votes_pct": percent(stake.shares, owners.shares(*owners.stakes)),
        "diluted_pct": part,
        "locked_in_shares": stake.locked_in,
        "locked_in_pct": percent(stake.locked_in, stake.shares),
        "pledged_shares": stake.pledged,
        "pledged_pct": percent(stake.pledged, stake.shares),
        "demat_shares": stake.shares,
    }


def _counted_shares(owners: Ownership) -> int:
    """What percentages are of."""
    return owners.shares(*PROMOTERS, *PUBLIC, "trust")
