"""Who owns a placeholder company: the one truth behind both versions' filings."""

from datetime import date
from random import Random
from typing import Any, NamedTuple

from nsebus.simulator.days.prices import placeholder_company, placeholder_symbol


class Stake(NamedTuple):
    """What one kind of holder has."""

    name: str
    holders: int
    shares: int
    named: tuple[tuple[str, int], ...] = ()
    """Some of those holders, whose shares are among these."""
    locked_in: int = 0
    pledged: int = 0


class Ownership(NamedTuple):
    number: int
    as_on: date
    stakes: dict[str, Stake]

    def shares(self, *kinds: str) -> int:
        return sum(self.stakes[kind].shares for kind in kinds)

    @property
    def heading(self) -> dict[str, Any]:
        """How each row of its filing starts."""
        name = placeholder_company(self.number)
        return {
            "symbol": placeholder_symbol(self.number),
            "series": "EQ",
            "security_name": name,
            "company_name": name,
            "as_on_date": self.as_on,
        }

    @property
    def figures(self) -> dict[str, Any]:
        return {
            "symbol": placeholder_symbol(self.number),
            "as_on_date": self.as_on,
            "total_shares": self.shares(*self.stakes),
            "promoter_shares": self.shares(*PROMOTERS),
            "public_shares": self.shares(*PUBLIC),
            "non_public_shares": self.shares(*NON_PUBLIC),
            "mutual_fund_shares": self.shares("funds"),
            "foreign_portfolio_shares": self.shares("foreign_investors"),
            "insurance_shares": self.shares("insurers"),
        }


INDIAN_PROMOTERS, FOREIGN_PROMOTERS = ("family", "parent"), ("family_abroad",)
INSTITUTIONS = ("funds", "foreign_investors", "banks", "insurers")
NON_INSTITUTIONS = ("small_holders", "large_holders", "others")
PROMOTERS = INDIAN_PROMOTERS + FOREIGN_PROMOTERS
PUBLIC = INSTITUTIONS + NON_INSTITUTIONS
NON_PUBLIC = ("custodian", "trust")

# A kind's name, its usual millions of shares and holders, and what its named holders are called.
_KINDS = {
    "family": ("Individuals and families", 180, 6, "Sample Promoter"),
    "parent": ("Other promoters", 260, 2, "Sample Holding Company"),
    "family_abroad": ("Individuals abroad", 30, 2, "Sample Promoter Abroad"),
    "funds": ("Mutual funds", 110, 30, "Sample Fund"),
    "foreign_investors": ("Foreign portfolio investors", 150, 400, "Sample Foreign Investor"),
    "banks": ("Banks", 10, 12, None),
    "insurers": ("Insurers", 70, 15, "Sample Insurer"),
    "small_holders": ("Small individual holders", 90, 400_000, None),
    "large_holders": ("Large individual holders", 30, 150, None),
    "others": ("Other holders", 25, 3000, None),
    "custodian": ("Custodian of depository receipts", 40, 1, None),
    "trust": ("Employees' trust", 5, 1, None),
}


def ownership(number: int, as_on: date, seed: int, *, with_trust: bool) -> Ownership:
    """From one date to another the stakes shift a little. Version 1 has no place for an employees' trust."""
    company, period = Random(f"owners {number} {seed}"), Random(f"owners {number} {as_on} {seed}")
    stakes = {}
    for kind, (name, millions, holders, called) in _KINDS.items():
        shares = int(millions * company.uniform(0.4e6, 1.6e6) * period.uniform(0.97, 1.03))
        first = shares // 2
        parts = (first, shares - first if kind in PROMOTERS else shares // 4)  # every promoter is named
        named = tuple(
            (f"{called} {letter}", part) for letter, part in zip("AB", parts, strict=True) if called
        )
        locked_in, pledged = (first // 5, first // 10) if kind == "family" else (0, 0)
        stakes[kind] = Stake(name, holders, shares, named, locked_in, pledged)
    if not with_trust:
        stakes["trust"] = stakes["trust"]._replace(holders=0, shares=0)
    return Ownership(number, as_on, stakes)


def percent(part: int, whole: int) -> float:
    return round(100 * part / whole, 2) if whole else 0.0
