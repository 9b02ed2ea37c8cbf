"""A version 1 filing: a table of categories, tables of named holders, and a total for each."""

from collections import defaultdict

from nsebus.derived.filings.filing import Filing, holder, investor_shares, last_sending, mismatch
from nsebus.derived.filings.rows import Fields, Sent, order
from nsebus.feeds.categories import PROMOTER, PUBLIC, V1_INVESTORS, V1_NAMES, V1_TOTALS

_NAMED = ("promoter", "public", "locked-in")
_GROUPS = {"total": "total", "promoter": "promoter", "public": "public", "non_public": "custodians"}
"""The field of the holding-total message that gives each."""


def read_v1(rows: list[Sent]) -> Filing:
    tables = _standing_tables(rows)
    shares = {row["category_id"]: row["shares"] for row in tables["holding"]}
    problems = _problems(tables, shares)
    figures = investor_shares(V1_INVESTORS, shares, whole=not problems)
    if tables["holding-total"]:
        totals = tables["holding-total"][-1]
        figures |= {f"{group}_shares": totals[field]["shares"] for group, field in _GROUPS.items()}
        # Version 2 leaves out the shares behind depository receipts, and so does this percentage.
        figures |= {f"{group}_pct": totals[group]["pct_of_a_and_b"] for group in ("promoter", "public")}
    if locked := tables["locked-in-total"][-1:] or tables["locked-in"]:
        figures["locked_in_shares"] = sum(row["shares"] for row in locked)
    locked_in = {row["holder_name"]: row["shares"] for row in tables["locked-in"]}
    holders = [
        holder(row["holder_name"], group, V1_NAMES.get(row["category_id"]), row)
        | {"locked_in_shares": locked_in.get(row["holder_name"])}
        for table, group in (("promoter", PROMOTER), ("public", PUBLIC))
        for row in tables[table]
    ]
    return Filing(figures, holders, problems)


def _standing_tables(rows: list[Sent]) -> defaultdict[str, list[Fields]]:
    holding = [row for row in rows if row.table == "holding"]
    start = last_sending([row.fields["category_id"] for row in holding], list(V1_NAMES))
    if holding:
        # The categories open a filing, so whatever came before their last sending is of an earlier one.
        opening = order(holding[start]) if start else (holding[0].trade_date,)
        rows = [row for row in rows if order(row) >= opening]
    tables: defaultdict[str, list[Fields]] = defaultdict(list)
    totalled: set[str] = set()
    for row in rows:
        # A table of named holders has no categories to repeat: its total ends it, or its first row again.
        if row.table in _NAMED and (row.table in totalled or tables[row.table][:1] == [row.fields]):
            tables[row.table], tables[f"{row.table}-total"] = [], []
            totalled.discard(row.table)
        tables[row.table].append(row.fields)
        if (named := row.table.removesuffix("-total")) != row.table and tables[named]:
            totalled.add(named)
    return tables


def _problems(tables: defaultdict[str, list[Fields]], shares: dict[int, int]) -> list[str]:
    problems = [
        f"the {table} table is missing" for table in ("holding", "holding-total") if not tables[table]
    ]
    if not problems:
        for field, categories in V1_TOTALS.items():
            stated = tables["holding-total"][-1][field]["shares"]
            problems += mismatch(f"the total {field}", stated, (shares.get(each, 0) for each in categories))
    for table in _NAMED:
        for total in tables[f"{table}-total"][-1:]:
            problems += mismatch(
                f"the {table} table's total", total["shares"], (r["shares"] for r in tables[table])
            )
    return problems
