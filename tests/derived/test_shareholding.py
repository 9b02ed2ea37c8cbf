from datetime import date, timedelta

import pytest

from nsebus.feeds.categories import V2_NAMES, v2_category
from nsebus.simulator.days.corporate import corporate_day
from tests.processors.support import DAY, SIMULATED, Tape

JUNE, SEPTEMBER = date(2024, 6, 30), date(2024, 9, 30)
seeds = pytest.mark.parametrize("seed", [None, 1, 2])


def v2_rows(*, funds=100, insurers=50, trust=10, holder="A FUND"):
    """Each is a table, a category and its shares; a named holder has a name for a category."""
    public = funds + insurers + 250
    institutions = [
        (26, funds),
        (holder, funds // 2),
        *[(32, insurers)] * bool(insurers),
        (35, funds + insurers),
    ]
    tables = {
        "summary": [(6, 600), (7, public), (8, trust), (10, trust)],
        "promoter": [(11, 0), (12, 600), ("THE FOUNDER", 400), (16, 600), (24, 600)],
        "public": [(25, 0), *institutions, (39, 0), (40, 200), (41, 50), (45, 250), (46, public)],
        "non-public": [(63, trust), (64, trust)] * bool(trust),
    }
    return [(table, *row) for table, rows in tables.items() for row in rows]


def send_v2(tape, rows, as_on=SEPTEMBER, **fields):
    for table, category, shares in rows:
        naming = {"name": category} if isinstance(category, str) else {"category": str(category)}
        figures = {"shares": shares, "pct": shares / 10, "pledged_shares": 30 * (category == 6)}
        tape.add(f"corporate.v2.{table}", symbol="ACME", as_on_date=as_on, **naming, **figures, **fields)
    return tape


def send_v1(tape, funds=100, stated=100, holder="A FUND", **fields):
    filing = {"symbol": "ACME", "as_on_date": SEPTEMBER, **fields}
    for category, shares in ((1, 600), (10, funds), (22, 70)):
        tape.add("corporate.v1.holding", category_id=category, shares=shares, **filing)
    tape.add("corporate.v1.public", category_id=10, holder_name=holder, shares=40, **filing)
    tape.add("corporate.v1.locked-in", holder_name=holder, shares=5, **filing)
    totals = dict.fromkeys(("promoter_foreign", "non_institutions"), 0) | {
        "custodians": 70,
        "total": 670 + stated,
    }
    totals |= {"promoter_indian": 600, "promoter": 600, "institutions": stated, "public": stated}
    blank = {"holders": 0, "demat_shares": 0, "pct": 0}
    totals = {
        name: blank | {"shares": shares, "pct_of_a_and_b": shares / 10}
        for name, shares in (totals | {"promoter_and_public": 600 + stated}).items()
    }
    return tape.add("corporate.v1.holding-total", **totals, **filing)


def only(tape, seed=None):
    (record,) = tape.derive(seed).of("shareholding")
    return record


def test_a_version_2_filing_counts_no_share_twice():
    record = only(send_v2(Tape(), v2_rows()))
    expected = {"total_shares": 1010, "promoter_shares": 600, "public_shares": 400, "non_public_shares": 10}
    expected |= {
        "mutual_fund_shares": 100,
        "insurance_shares": 50,
        "bank_shares": 0,
        "individual_shares": 250,
    }
    expected |= {"promoter_pct": 60, "pledged_shares": 30, "reconciled": True, "problems": []}
    assert expected.items() <= record.items()
    assert [(each["name"], each["group"], each["category"]) for each in record["holders"]] == [
        ("THE FOUNDER", "PROMOTER", "Individuals/Hindu Undivided Family"),
        ("A FUND", "PUBLIC", "Mutual Funds"),
    ]


def test_a_version_1_filing_has_the_same_shape_with_nulls():
    record = only(send_v1(Tape()))
    expected = {"total_shares": 770, "promoter_pct": 60, "non_public_shares": 70, "mutual_fund_shares": 100}
    expected |= {"pledged_shares": None, "non_public_pct": None, "locked_in_shares": 5, "reconciled": True}
    assert expected.items() <= record.items()
    assert [(each["name"], each["locked_in_shares"]) for each in record["holders"]] == [("A FUND", 5)]


@pytest.mark.parametrize(
    ("lost", "said"),
    [
        (lambda row: row[1] == 32, "not sent: "),
        (lambda row: row[1] == 45, "category 45 (Sub-Total (B)(3)) is missing"),
        (lambda row: row[1] == 7, "missing from the summary"),
        (lambda row: row[0] == "promoter", "the promoter table is missing"),
        (lambda row: row[0] == "summary", "the summary table is missing"),
    ],
)
def test_what_is_missing_is_named(lost, said):
    record = only(send_v2(Tape(), [row for row in v2_rows() if not lost(row)]))
    assert not record["reconciled"]
    assert said in " ".join(record["problems"])


def test_version_1_totals_that_are_off_are_named():
    assert (
        "the total public is 101, but its parts add up to 100"
        in only(send_v1(Tape(), stated=101))["problems"]
    )


@seeds
@pytest.mark.parametrize("days_later", [0, 1])
def test_a_filing_sent_again_replaces_the_first(seed, days_later):
    later = DAY + timedelta(days_later)
    second = v2_rows(funds=80, insurers=0, trust=0, holder="ANOTHER")
    for twice, once in (
        (send_v2(send_v2(Tape(), v2_rows()), second, trade_date=later), send_v2(Tape(), second)),
        (send_v1(send_v1(Tape()), 80, 80, "ANOTHER", trade_date=later), send_v1(Tape(), 80, 80, "ANOTHER")),
    ):
        ignored = dict.fromkeys(("trade_date", "known_at", "filing_known_at", "version"))
        assert only(twice, seed) | ignored == only(once) | ignored
        assert only(twice, seed)["reconciled"]


@pytest.mark.parametrize(
    ("sent", "names"), [("A B total", "AB"), ("total A B", "AB"), ("A B total C total", "C"), ("A B A", "A")]
)
def test_a_version_1_table_of_named_holders_starts_afresh_only_when_sent_again(sent, names):
    tape, filing = Tape(), {"symbol": "ACME", "as_on_date": SEPTEMBER}
    for name in sent.split():
        table = "promoter-total" if name == "total" else "promoter"
        tape.add(f"corporate.v1.{table}", holder_name=name, **filing)
    assert "".join(each["name"] for each in only(tape)["holders"]) == names


def test_a_category_of_the_word_null_is_a_named_holder():
    tape = Tape().add(
        "corporate.v2.public", symbol="A", as_on_date=JUNE, category="NULL", name="X", parent_id=26
    )
    assert [(each["name"], each["category"]) for each in only(tape)["holders"]] == [("X", "Mutual Funds")]


@pytest.mark.parametrize(
    ("category", "name"), [("a)", "{}"), ("(b)", "{}"), ("(c) {}", ""), ("(d)", "(d) {}"), ("1", "{}")]
)
def test_categories_written_as_letters_are_known_by_their_names(category, name):
    tape = Tape()
    for table, number, shares in v2_rows():
        naming = {"name": number}
        if known := V2_NAMES.get(number):
            naming = {"category": category.format(known)[:50], "name": name.format(known)}
        figures = {"shares": shares, "pct": shares / 10, "pledged_shares": 30 * (number == 6)}
        tape.add(f"corporate.v2.{table}", symbol="ACME", as_on_date=SEPTEMBER, **naming, **figures)
    ignored = dict.fromkeys(("known_at", "filing_known_at"))
    assert only(tape) | ignored == only(send_v2(Tape(), v2_rows())) | ignored


@pytest.mark.parametrize("parents", [(67, 67, 67, 67, 67), (67, 901, 901, 67, 67), (901, 901, 901, 902, 903)])
def test_a_row_without_a_category_under_any_other_is_a_new_category(parents):
    tape, filing = Tape(), {"symbol": "A", "as_on_date": JUNE, "shares": 5}
    tape.add("corporate.v2.public", category="67", holders=253, **filing)
    rows = [
        {"name": "Trusts", "holders": 250},
        {"name": "A TRUST", "holders": 1, "pan": "**********"},
        {"name": "A FOREIGN TRUST", "holders": int(parents[2] != 67)},
        {"name": "Foreign Nationals", "holders": 1},
        {"name": "Clearing Members", "holders": 2},
    ]
    for row, parent in zip(rows, parents, strict=True):
        tape.add("corporate.v2.public", parent_id=parent, **row, **filing)
    assert [(each["name"], each["category"]) for each in only(tape)["holders"]] == [
        ("A TRUST", "Trusts"),
        ("A FOREIGN TRUST", "Trusts"),
    ]


def test_a_second_sending_supplies_the_row_that_opened_the_first():
    first = [row for row in v2_rows() if row[1] not in (25, 26, "A FUND")]
    assert only(send_v2(send_v2(Tape(), first), v2_rows()))["reconciled"]


@seeds
def test_a_row_that_fills_a_gap_takes_its_place_and_starts_nothing(seed):
    tape, rows = Tape(), [*v2_rows(funds=2), *v2_rows()]
    lost = next(number for number, row in enumerate(rows) if row[1] == 26)
    for number, row in enumerate(rows):
        if number != lost:
            send_v2(tape, [row], sequence=number)
    record = only(send_v2(tape, [rows[lost]], sequence=lost, late=True), seed)
    assert (record["mutual_fund_shares"], record["reconciled"]) == (100, True)


def test_a_numbering_that_restarts_is_still_later():
    tape = Tape()
    for funds in (100, 80):
        for number, row in enumerate(v2_rows(funds=funds)):
            send_v2(tape, [row], sequence=number)
    assert only(tape)["mutual_fund_shares"] == 80


def test_an_older_day_back_filled_replaces_nothing():
    tape = send_v2(send_v2(Tape(), v2_rows()), v2_rows(funds=2), trade_date=DAY - timedelta(7))
    assert only(tape)["mutual_fund_shares"] == 100


@seeds
@pytest.mark.parametrize("step", [1, -1])
def test_the_change_is_there_whichever_period_comes_first(seed, step):
    tape = Tape()
    for as_on, funds in ((JUNE, 60), (SEPTEMBER, 100))[::step]:
        send_v2(tape, v2_rows(funds=funds), as_on)
    june, september = tape.derive(seed).of("shareholding")
    assert (june["previous_as_on_date"], june["mutual_fund_shares_change"]) == (None, None)
    assert (september["previous_as_on_date"], september["mutual_fund_shares_change"]) == (JUNE, 40)
    assert september["public_pct_change"] == 4
    assert september["known_at"] == max(june["filing_known_at"], september["filing_known_at"])


def test_nonsense_too_large_for_a_long_is_null():
    record = only(send_v2(Tape(), [("summary", category, 2**62) for category in (6, 7, 8)]))
    assert (record["total_shares"], record["promoter_shares"]) == (None, 2**62)


@pytest.mark.parametrize(
    ("text", "previous", "category"),
    [
        ("26", None, 26),
        ("6", None, None),
        ("MUTUAL FUNDS", None, 26),
        ("Any Other(specify)", 33, 34),
        ("Any Other (specify)", 44, 67),
        ("Individual shareholders holding nominal share capi", 40, 41),
        ("Martians", None, None),
    ],
)
def test_a_category_is_its_number_or_its_name(text, previous, category):
    assert v2_category("public", text, previous) == category


@pytest.mark.parametrize("feed", ["corporate-v1", "corporate-v2"])
def test_a_simulated_day_gives_the_figures_that_it_was_made_from(feed):
    day = corporate_day(feed, DAY, 4, companies=3)
    records = Tape(**SIMULATED).play(day).derive(seed=1).of("shareholding")
    filings = sorted(day.filings, key=lambda filing: f"{filing['symbol']}|{filing['as_on_date']}")
    assert [{name: record[name] for name in filings[0]} for record in records] == filings
    assert all(record["reconciled"] and record["holders"] for record in records)
