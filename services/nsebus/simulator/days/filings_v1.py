"""A shareholding filing, as version 1 sends it."""

from collections.abc import Iterator
from typing import Any

from nsebus.simulator.days import holdings
from nsebus.simulator.days.holdings import PROMOTERS, PUBLIC, Ownership, percent

_CATEGORIES = {
    "family": 1,
    "parent": 3,
    "family_abroad": 6,
    "funds": 10,
    "banks": 11,
    "insurers": 14,
    "foreign_investors": 15,
    "small_holders": 19,
    "large_holders": 20,
    "others": 21,
    "custodian": 22,
}
_TOTALS = {
    "promoter_indian": holdings.INDIAN_PROMOTERS,
    "promoter_foreign": holdings.FOREIGN_PROMOTERS,
    "promoter": PROMOTERS,
    "institutions": holdings.INSTITUTIONS,
    "non_institutions": holdings.NON_INSTITUTIONS,
    "public": PUBLIC,
    "promoter_and_public": PROMOTERS + PUBLIC,
    "custodians": ("custodian",),
    "total": tuple(_CATEGORIES),
}


def filing_v1(owners: Ownership) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each row's message, by the end of its topic's name, and its fields."""

    def part(shares: int) -> dict[str, Any]:
        return {"shares": shares, "pct": percent(shares, owners.shares(*_CATEGORIES))}

    def holding(*kinds: str) -> dict[str, Any]:
        shares = owners.shares(*kinds)
        return part(shares) | {
            "holders": sum(owners.stakes[kind].holders for kind in kinds),
            "demat_shares": shares,
            "pct_of_a_and_b": 0
            if "custodian" in kinds
            else percent(shares, owners.shares(*PROMOTERS, *PUBLIC)),
        }

    for kind, category in _CATEGORIES.items():
        yield "holding", {"category_id": category} | holding(kind)
    yield (
        "other-holder",
        {"category_id": _CATEGORIES["others"], "category_name": "Trusts"} | holding("others"),
    )
    yield "holding-total", {name: holding(*kinds) for name, kinds in _TOTALS.items()}

    for table, kinds in (("promoter", PROMOTERS), ("public", PUBLIC)):
        named = [(kind, *holder) for kind in kinds for holder in owners.stakes[kind].named]
        for kind, name, shares in named:
            yield table, {"category_id": _CATEGORIES[kind], "holder_name": name} | part(shares)
        yield f"{table}-total", part(sum(shares for _, _, shares in named))

    family = owners.stakes["family"]
    yield "locked-in", {"holder_name": family.named[0][0]} | part(family.locked_in)
    yield "locked-in-total", part(family.locked_in)

    behind_receipts = owners.shares("custodian")
    receipts = part(behind_receipts) | {"dr_type": "GDR", "outstanding_drs": behind_receipts}
    yield "dr", receipts
    yield "dr-total", receipts
    yield "dr-holder", receipts | {"holder_name": "Sample Depository"}
    yield "dr-holder-total", receipts
