"""A version 2 filing. Its tables mix headings, categories, sub-totals and named holders."""

from typing import NamedTuple

from nsebus.derived.filings.filing import Filing, holder, investor_shares, last_sending, mismatch
from nsebus.derived.filings.rows import Fields, Sent, order
from nsebus.feeds.categories import (
    PROMOTER,
    V2_ANY_OTHER,
    V2_GROUPS,
    V2_INVESTORS,
    V2_NAMES,
    V2_SUBTOTALS,
    V2_TABLES,
    v2_category,
)

_NON_PUBLIC, _NON_PUBLIC_PARTS = 8, (9, 10)


class _Line(NamedTuple):
    category: int | None
    row: Sent


def read_v2(rows: list[Sent]) -> Filing:
    tables = _standing_tables(rows)
    found = {line.category: line.row.fields for lines in tables.values() for line in lines if line.category}
    shares = {category: fields["shares"] for category, fields in found.items()}
    problems = _problems(tables, shares)
    figures = investor_shares(V2_INVESTORS, shares, whole=not problems)
    groups = []
    for group, in_summary, own_total in V2_GROUPS.values():
        if total := found.get(in_summary) or found.get(own_total):
            groups.append(total)
            figures |= {f"{group.lower()}_shares": total["shares"], f"{group.lower()}_pct": total["pct"]}
            if group == PROMOTER and total["shares"]:
                figures["promoter_pledged_pct"] = 100 * total["pledged_shares"] / total["shares"]
    if not problems:
        figures = {"non_public_shares": 0, "non_public_pct": 0.0} | figures
    if all(f"{group.lower()}_shares" in figures for group, *_ in V2_GROUPS.values()):
        figures["total_shares"] = sum(total["shares"] for total in groups)
        figures |= {
            name: sum(total[name] for total in groups) for name in ("pledged_shares", "locked_in_shares")
        }
    holders = [each for table in V2_GROUPS for each in _holders(table, tables[table])]
    return Filing(figures, holders, problems)


def _standing_tables(rows: list[Sent]) -> dict[str, list[_Line]]:
    tables = {table: _standing(table, [row for row in rows if row.table == table]) for table in V2_TABLES}
    summary = tables["summary"]
    earlier = [row for row in rows if summary and order(row) < order(summary[0].row)]
    if any(row.table == "summary" or row.trade_date < summary[0].row.trade_date for row in earlier):
        # A filing sent again need not send the table of a group that now holds nothing.
        held = {line.category for line in summary if line.row.fields["shares"]}
        for table, (_, in_summary, _) in V2_GROUPS.items():
            if in_summary not in held and tables[table] and tables[table][-1].row in earlier:
                tables[table] = []
    return tables


def _standing(table: str, rows: list[Sent]) -> list[_Line]:
    lines, previous = [], None
    for row in rows:
        text = _category_text(row)
        category = v2_category(table, text, previous, row.fields["name"]) if text else None
        previous = category or previous
        lines.append(_Line(category, row))
    return lines[last_sending([line.category for line in lines], list(V2_TABLES[table])) :]


def _problems(tables: dict[str, list[_Line]], shares: dict[int, int]) -> list[str]:
    problems = [] if tables["summary"] else ["the summary table is missing"]
    for table, (_, in_summary, own_total) in V2_GROUPS.items():
        stated = shares.get(in_summary)
        if stated and not tables[table]:
            problems.append(f"the {table} table is missing")
        elif stated is None and tables["summary"] and (in_summary != _NON_PUBLIC or shares.get(own_total)):
            problems.append(f"{_label(in_summary)} is missing from the summary")
        elif stated is not None and own_total in shares and stated != shares[own_total]:
            problems.append(f"{_label(in_summary)} is {stated}, but its table totals {shares[own_total]}")
        elif stated and own_total not in shares:
            problems.append(f"the {table} table lacks its total, category {own_total}")
    subtotals = dict(V2_SUBTOTALS)
    if shares.keys() & _NON_PUBLIC_PARTS:
        subtotals[_NON_PUBLIC] = _NON_PUBLIC_PARTS
    for total, parts in subtotals.items():
        for problem in mismatch(_label(total), shares.get(total), (shares.get(part, 0) for part in parts)):
            absent = ", ".join(_label(part) for part in parts if part not in shares)
            problems.append(f"{problem}; not sent: {absent}" if absent else problem)
    if problems:
        for category, row in (line for lines in tables.values() for line in lines):
            if not category and (text := _category_text(row)):
                named = f" ({name})" if (name := row.fields["name"]) else ""
                problems.append(f"the category {text!r}{named} is unknown")
    return problems


def _holders(table: str, lines: list[_Line]) -> list[Fields]:
    holders, above = [], None
    own: Fields | None = None  # the category of the company's own that the rows now fall under
    for category, row in lines:
        fields = row.fields
        if _category_text(row):
            above, own = category, None
            continue
        parent = fields["parent_id"] if fields["parent_id"] in V2_TABLES[table] else above
        if parent in V2_ANY_OTHER and not _is_named_holder(fields, own, table):
            own = fields
            continue
        under = own["name"] if own and parent in V2_ANY_OTHER else V2_NAMES.get(parent or 0)
        holders.append(holder(fields["name"], V2_GROUPS[table][0], under, fields))
    return holders


def _is_named_holder(row: Fields, own: Fields | None, table: str) -> bool:
    """Under "Any Other", a row with no category is a new category, unless it shows itself a holder."""
    if row["pan"]:
        return True
    if own is None or row["holders"] > 1:
        return False
    annexure = (0, *V2_TABLES[table])
    points_to_own = row["parent_id"] not in annexure and own["parent_id"] in (row["parent_id"], *annexure)
    return points_to_own or bool(own["holders"] and row["shares"] and not row["holders"])


def _category_text(row: Sent) -> str | None:
    """None for a named holder, or a company's own category. NULL may be sent as that word."""
    text: str | None = row.fields["category"]
    return None if text == "NULL" else text


def _label(category: int) -> str:
    return f"category {category} ({V2_NAMES[category]})"
