"""What the two versions' filings have in common."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from nsebus.derived.filings.rows import Fields


class Filing(NamedTuple):
    figures: Fields
    """By the shareholding topic's names. What the filing does not say is left out."""
    holders: list[Fields]
    problems: list[str]


def last_sending(categories: Sequence[int | None], order: Sequence[int]) -> int:
    """Where a table's last sending starts, given each row's category; a named holder's is None.

    A category seen again starts it afresh. The rows that led up to that one, in the table's order, are
    part of the new sending too: the old one lacked them.
    """
    rank = {category: number for number, category in enumerate(order)}
    start = turned = 0
    seen: set[int | None] = set()
    previous = -1
    for index, category in enumerate(categories):
        if category not in rank:
            continue
        if rank[category] <= previous:
            turned = index
        if category in seen:
            start = turned if turned > start else index
            seen = set(categories[start:index])
        seen.add(category)
        previous = rank[category]
    return start


def mismatch(what: str, stated: int | None, parts: Iterable[int]) -> list[str]:
    """A total that was not sent is right only if its parts are nothing."""
    added = sum(parts)
    if (stated or 0) == added:
        return []
    if stated is None:
        return [f"{what} is missing; its parts add up to {added}"]
    return [f"{what} is {stated}, but its parts add up to {added}"]


def investor_shares(kinds: Mapping[str, Sequence[int]], shares: Mapping[int, int], *, whole: bool) -> Fields:
    """A category that was not sent holds nothing if the totals are met, and is unknown if not."""
    return {
        f"{kind}_shares": sum(shares.get(category, 0) for category in categories)
        for kind, categories in kinds.items()
        if whole or all(category in shares for category in categories)
    }


def holder(name: str | None, group: str, category: str | None, row: Fields) -> Fields:
    figures = {figure: row.get(figure) for figure in ("shares", "pct", "pledged_shares", "locked_in_shares")}
    return {"name": name, "group": group, "category": category, **figures}
