from collections import defaultdict
from datetime import date

import pytest

from nsebus.feeds import corporate, corporate_v1, corporate_v2
from nsebus.simulator.days.corporate import V2_CODES, corporate_day
from nsebus.simulator.days.results import quarter_before
from tests.support.simulated import FRIDAY, messages_of, read

LAYOUTS = {
    "corporate-v1": corporate_v1.MESSAGES,
    "corporate-v2": {V2_CODES[name]: layout for name, layout in corporate_v2.MESSAGES.items()},
}
both = pytest.mark.parametrize("feed", LAYOUTS)


def sent(feed):
    """The day, and its records by the end of their topic's name."""
    day, tables = corporate_day(feed, FRIDAY, companies=2), defaultdict(list)
    for message in messages_of(feed, day.batches):
        layout = LAYOUTS[feed][message.code]
        tables[layout.topic.rpartition(".")[2]].append(read(layout, message.data))
    return day, tables


def rows_of(filing, rows):
    return [row for row in rows if all(row[key] == filing[key] for key in ("symbol", "as_on_date"))]


@both
def test_every_message_is_sent_and_each_stream_counts_from_one(feed):
    messages = messages_of(feed, corporate_day(feed, FRIDAY).batches)
    numbers = defaultdict(list)
    for message in messages:
        numbers[corporate.BATCHES.stream_of(LAYOUTS[feed][message.code])].append(message.sequence)

    assert {message.code for message in messages} == LAYOUTS[feed].keys()
    assert list(numbers) == ["announcements", None, "results", "shareholding"]
    assert numbers.pop(None) == [0]
    assert all(stream == list(range(1, len(stream) + 1)) for stream in numbers.values())


@both
def test_segments_add_up_to_sales_and_one_result_is_revised(feed):
    day, tables = sent(feed)
    for result in tables["result"]:
        segments = [segment for segment in tables["segment"] if segment["result_id"] == result["result_id"]]
        assert sum(-s["value"] if s["subtracted"] else s["value"] for s in segments) == result["net_sales"]
    first, _, revision = tables["result"]
    assert (revision["revision_flag"], revision["revision_link"]) == ("V", first["result_id"])
    assert [result["result_id"] for result in day.results] == [3, 2]


def test_version_1_categories_meet_the_totals():
    day, tables = sent("corporate-v1")
    for filing in day.filings:
        shares = {row["category_id"]: row["shares"] for row in rows_of(filing, tables["holding"])}
        (totals,) = rows_of(filing, tables["holding-total"])
        for total, first, last in (
            ("promoter", 1, 9),
            ("institutions", 10, 17),
            ("public", 10, 21),
            ("total", 1, 22),
        ):
            assert totals[total]["shares"] == sum(shares.get(c, 0) for c in range(first, last + 1))
        assert sum(row["shares"] for row in rows_of(filing, tables["promoter"])) == filing["promoter_shares"]
        assert (shares[10], totals["total"]["shares"]) == (
            filing["mutual_fund_shares"],
            filing["total_shares"],
        )


def test_version_2_sub_totals_equal_their_parts_and_named_holders_lie_within_theirs():
    day, tables = sent("corporate-v2")
    sums = {16: range(12, 16), 23: range(18, 23), 24: (16, 23), 35: range(26, 35), 45: (*range(40, 45), 67)}
    sums |= {46: (35, 37, 45), 64: (61, 63), 6: (24,), 7: (46,), 8: (64,)}
    for filing in day.filings:
        rows = [
            r for t in ("summary", "promoter", "public", "non-public") for r in rows_of(filing, tables[t])
        ]
        by_id = {int(row["category"]): row for row in rows if row["category"]}
        shares = defaultdict(int, {category: row["shares"] for category, row in by_id.items()})
        for total, parts in sums.items():
            assert shares[total] == sum(shares[part] for part in parts) > 0
        named = [row for row in rows if not row["category"]]
        assert named
        for holder in named:
            siblings = [row["shares"] for row in named if row["parent_id"] == holder["parent_id"]]
            assert sum(siblings) <= shares[holder["parent_id"]]
        assert by_id.keys() >= {11, 17, 25, 38, 39}
        assert shares[6] + shares[7] + shares[8] == filing["total_shares"]
        assert by_id[6]["pct"] == round(100 * shares[6] / (filing["total_shares"] - shares[61]), 2)


def test_each_attachment_that_is_named_is_served():
    day, tables = sent("corporate-v2")
    named = {announcement["attachment"] for announcement in tables["announcement"]}
    assert named == {None, *(file.path for file in day.files)} != {None}


def test_the_quarter_before_may_be_in_last_year():
    assert quarter_before(date(2025, 3, 31)) == (date(2024, 10, 1), date(2024, 12, 31))
    assert quarter_before(date(2025, 4, 1)) == (date(2025, 1, 1), date(2025, 3, 31))
