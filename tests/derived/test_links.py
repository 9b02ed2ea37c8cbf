"""The links between names, and the current values that follow them, across partitions."""

from datetime import date
from decimal import Decimal

import pytest

from nsebus.derived.identity.masters import MasterHistory, MasterRow
from tests.processors.support import Tape, at
from tests.support.market import add_day, announce, contract, february, share

SEEDS = pytest.mark.parametrize("seed", [None, 1])
MARCH = date(2025, 3, 27)


def tape_of(days, **options):
    tape = Tape(partitions=3)
    for day, listings in days.items():
        add_day(tape, february(day), *listings, **options)
    return tape


def links(derived):
    return derived.of("links", "previous_instrument", "instrument", "kind")


def changes(derived):
    rows = derived.of("latest-open-interest", "strike_price", "open_interest", "open_interest_change")
    return {strike and float(strike): tuple(figures) for strike, *figures in rows}


def previous_closes(derived):
    rows = derived.of("latest", "instrument", "previous_close")
    return {name: previous and float(previous) for name, previous in rows}


OTHER = "INE999Z01011"
SHARES = {
    "a rename": ({3: [share("OLD", 7)], 4: [share("NEW", 7)]}, [("OLD-EQ", "NEW-EQ", "symbol")]),
    "loaded backwards": ({4: [share("NEW", 7)], 3: [share("OLD", 7)]}, [("OLD-EQ", "NEW-EQ", "symbol")]),
    "by token alone, over a weekend": (
        {7: [share("OLD", 7, isin=None)], 10: [share("NEW", 7, isin=None)]},
        [("OLD-EQ", "NEW-EQ", "symbol")],
    ),
    "by ISIN, after a suspension": (
        {
            3: [share("OLD", 7)],
            4: [share("X", 1, isin=OTHER)],
            12: [share("NEW", 8), share("X", 1, isin=OTHER)],
        },
        [("OLD-EQ", "NEW-EQ", "symbol")],
    ),
    "to BE and back": (
        {3: [share("A", 7)], 4: [share("A", 8, series="BE")], 5: [share("A", 7), share("A", 9, series="BL")]},
        [("A-EQ", "A-BE", "series"), ("A-BE", "A-EQ", "series")],
    ),
    "a split changes only the ISIN": ({3: [share("A", 7)], 4: [share("A", 7, isin="INE000A01029")]}, []),
    "a token that returns later": ({3: [share("A", 7, isin=None)], 12: [share("B", 7, isin=None)]}, []),
    "a token given to another company": ({3: [share("A", 7)], 4: [share("B", 7, isin=OTHER)]}, []),
    "a bond": ({3: [share("A", 7)], 4: [share("A", 8, series="N1")]}, []),
    "a symbol given to another company": (
        {3: [share("A", 7)], 4: [share("B", 7)], 5: [share("B", 7), share("A", 8, isin=OTHER)]},
        [(None, "A-EQ", "new"), ("A-EQ", "B-EQ", "symbol")],
    ),
}
CONTRACTS = {
    "a moved expiry": (
        {3: [contract(None, 1, expiry=february(26))], 4: [contract(None, 1)]},
        [("IOC26FEB25FUT", "IOC27FEB25FUT", "expiry")],
    ),
    "moved past a holiday": (
        {25: [contract(None, 1, expiry=february(26))], 27: [contract(None, 1)]},
        [("IOC26FEB25FUT", "IOC27FEB25FUT", "expiry")],
    ),
    "a renamed underlying": (
        {3: [contract(None, 1)], 4: [contract(None, 1, symbol="NEW")]},
        [("IOC27FEB25FUT", "NEW27FEB25FUT", "symbol")],
    ),
    "a token after its expiry": ({20: [contract(5, 1, expiry=february(20))], 21: [contract(5, 1)]}, []),
    "and its expiry day not loaded": ({19: [contract(5, 1, expiry=february(20))], 21: [contract(5, 1)]}, []),
    "a token of a later month": ({3: [contract(5, 1)], 4: [contract(5, 1, expiry=MARCH)]}, []),
}


@pytest.mark.parametrize(("days", "expected"), (SHARES | CONTRACTS).values(), ids=SHARES | CONTRACTS)
@SEEDS
def test_what_the_masters_link(days, expected, seed):
    assert links(tape_of(days).derive(seed)) == expected


BEFORE = [contract(150, 1, 1000, close=9), contract(155, 2, 7000, close=6)]
REVISIONS = {
    "a dividend": ([contract(145, 1, 1100), contract(150, 2, 6800)], {145: (1100, 100), 150: (6800, -200)}),
    "with no new figure": ([contract(145, 1), contract(150, 2)], {145: (1000, 0), 150: (7000, 0)}),
    "with new tokens": (
        [contract(145, 3, 1100), contract(150, 4, 6800)],
        {145: (1100, None), 150: (6800, None)},
    ),
    "with tokens that stay with the names": (
        [contract(145, 3, 1100), contract(150, 1, 6800)],
        {145: (1100, None), 150: (6800, None)},
    ),
    "a bonus with no lots": (
        [contract(75, 1, 2000), contract(77.5, 2, 14000)],
        {75: (2000, None), 77.5: (14000, None)},
    ),
    "only a strike withdrawn": ([contract(150, 1, 1100)], {150: (1100, 100)}),
}


@pytest.mark.parametrize(("after", "expected"), REVISIONS.values(), ids=REVISIONS)
@SEEDS
def test_open_interest_is_never_set_against_the_contract_that_had_the_name(after, expected, seed):
    derived = tape_of({3: BEFORE, 4: after}).derive(seed)
    assert changes(derived) == expected
    assert sorted(map(float, derived.of("instruments", "strike_price"))) == sorted(expected)


@SEEDS
def test_a_bonus_scales_open_interest_by_the_lots_and_closes_by_the_strikes(seed):
    before = [contract(150, 1, 1000, close=9, lot=50), contract(None, 2, 500, close=160, lot=50)]
    after = [contract(75, 1, 2100, close=5, lot=100), contract(None, 2, 900, close=81, lot=100)]
    derived = tape_of({3: before, 4: after}).derive(seed)
    assert changes(derived) == {75: (2100, 100), None: (900, -100)}
    assert previous_closes(derived) == {"IOC27FEB2575CE": 4.5, "IOC27FEB25FUT": 80}


def test_a_dividend_lowers_the_futures_close_and_not_an_options():
    after = [contract(145, 1, 1), contract(150, 2, 1), contract(None, 3, 1, close=156)]
    derived = tape_of({3: [*BEFORE, contract(None, 3, 1, close=160)], 4: after}).derive()
    assert previous_closes(derived) == {"IOC27FEB25145CE": 9, "IOC27FEB25150CE": 6, "IOC27FEB25FUT": 155}


def test_with_no_masters_an_announced_dividend_leaves_no_change():
    tape = tape_of({3: BEFORE, 4: [contract(150, 2, 6800)]}, master=False)
    assert changes(announce(tape, february(3), "IOC", february(4), "DIV RS 5").derive())[150] == (6800, None)


@SEEDS
def test_a_retraction_takes_the_links_back_and_a_reload_brings_them_again(seed):
    after, expected = REVISIONS["a dividend"]
    tape = tape_of({3: BEFORE, 4: after})
    derived = tape.derive(seed)
    tape.retract("fo", february(4))
    assert (links(derived.run()), changes(derived)) == ([], {150: (1000, None), 155: (7000, None)})
    add_day(tape, february(4), *after)
    assert (len(links(derived.run())), changes(derived)) == (2, expected)
    tape.retract("fo", february(3))
    assert (links(derived.run()), changes(derived)) == ([], {145: (1100, None), 150: (6800, None)})
    derived.check_versions()


@pytest.mark.parametrize(("received", "left"), [(1, [150]), (0, [150, 155])])
def test_an_fo_master_is_the_whole_list_only_if_its_count_agrees(received, left):
    tape = add_day(tape_of({3: BEFORE}), february(4), contract(150, 1, 1100), count=False)
    derived = tape.add(
        "fo.message-count", trade_date=february(4), code="FT", announced=2 - received, received=1
    ).derive()
    for topic in ("instruments", "latest", "latest-open-interest"):
        assert derived.of(topic, "strike_price") == left


CLOSES = {
    "an ordinary day": ([share("A", 7, 102, sent=99)], None, 100),
    "a rename": ([share("B", 7, 102)], None, 100),
    "a change of series": ([share("A", 8, 102, series="BE")], None, 100),
    "a bonus": ([share("A", 7, 51, sent=100)], "BONUS 1:1", 50),
    "a bonus under the old name": ([share("B", 7, 51)], "BONUS 1:1", 50),
    "a postponed bonus": ([share("A", 7, 102)], "BONUS 1:1", 100),
    "a dividend": ([share("A", 7, 102)], "DIV RS 5", 100),
    "rights, which the feed ignores": ([share("A", 7, 80, sent=100)], "RIGHTS 1:1", None),
    "rights, which the feed allows for": ([share("A", 7, 80, sent=75)], "RIGHTS 1:1", 75),
    "a first day": ([share("C", 1, 102, isin=OTHER, sent=96)], None, 96),
}


@pytest.mark.parametrize(("today", "action", "expected"), CLOSES.values(), ids=CLOSES)
@pytest.mark.parametrize(("seed", "order"), [(None, 1), (1, -1)], ids=["in order", "backwards"])
def test_the_previous_close_of_the_latest_quote_and_the_day_bar(today, action, expected, seed, order):
    tape = Tape(partitions=3)
    derived = tape.derive(seed)
    for day, listings in [(3, [share("A", 7, 100)]), (4, today)][::order]:
        add_day(tape, february(day), *listings)
        derived.run()
    if action:
        announce(tape, february(3), "A", february(4), action)
    (latest,) = (each for each in derived.run().of("latest") if each["trade_date"] == february(4))
    change = expected and pytest.approx((today[0].close / expected - 1) * 100, abs=1e-4)
    assert (latest["previous_close"], latest["change_pct"]) == (expected, change)
    assert dict(derived.of("bars.1d", "trade_date", "previous_close"))[february(4)] == expected


def test_after_a_day_that_was_not_loaded_the_previous_close_is_the_feeds():
    tape = tape_of({3: [share("A", 7, 100)], 5: [share("A", 7, 112, sent=110)]})
    announce(tape, february(3), "A", february(20), "BONUS 1:1")
    assert previous_closes(tape.derive()) == {"A-EQ": 110}


def test_after_the_close_a_quotes_close_price_is_not_yesterdays():
    fields = share("A", 7).fields | {"trade_date": february(3), "market_type": "N", "close_price": 102}
    tape = Tape().add("stockwise.quote", ts_event=at("15:50", february(3)), last_price=102, **fields)
    derived = tape.derive()
    assert derived.of("latest", "previous_close") == [None]
    tape.add("stockwise.eod", previous_close_price=100, **fields)
    assert derived.run().of("latest", "previous_close") == [100]


@pytest.mark.parametrize(("yesterday", "expected"), [(25_000.4, "25000.4"), (24_900, "25000")])
def test_an_indexs_last_value_is_its_close_only_if_the_feeds_change_agrees(yesterday, expected):
    tape = Tape()
    for day, value, change in ((3, yesterday, 0), (4, 25_250, 1)):
        names = {"instrument": "NIFTY 50", "symbol": "NIFTY 50", "trade_date": february(day)}
        tape.add(
            "snapshot.index", ts_event=at("15:00", february(day)), value=value, change_pct=change, **names
        )
    derived = tape.derive()
    assert derived.of("latest", "previous_close", "change_pct") == [(Decimal(expected), 1)]
    assert derived.of("bars.1d", "previous_close")[-1] == Decimal(expected)


@SEEDS
def test_a_filings_changes_follow_a_rename(seed):
    def file(symbol, day, as_on, shares, pledged):
        figures = {"shares": shares, "pledged_shares": pledged, "category": "6", "as_on_date": as_on}
        tape.add("corporate.v2.summary", symbol=symbol, trade_date=february(day), **figures)

    tape = Tape(partitions=3)
    file("OLD", 3, date(2024, 9, 30), 600, 60)
    file("NEW", 4, date(2024, 12, 31), 800, 200)
    derived = tape.derive(seed)
    fields = "promoter_shares_change", "promoter_pledged_pct", "promoter_pledged_pct_change"
    assert derived.of("shareholding", *fields)[0] == (None, 25, None)
    add_day(add_day(tape, february(3), share("OLD", 7)), february(4), share("NEW", 7))
    assert derived.run().of("shareholding", *fields)[0] == (200, 25, 15)
    tape.retract("stockwise", february(4))
    assert derived.run().of("shareholding", *fields)[0] == (None, 25, None)


def test_a_contract_long_expired_is_forgotten_unless_a_link_rests_on_it():
    masters = MasterHistory()
    for day, names in ((100, ("OLD", "LINKED")), *((day, ("LIVE",)) for day in range(140, 144))):
        masters.add(
            [MasterRow("fo", day, name, "X", None, day, *[None] * 3, 1, *[None] * 3) for name in names]
        )
    remembered = []
    for _ in range(2):
        masters.forget_expired({"LINKED"})
        remembered.append(sorted(masters.names))
    assert remembered == [["LINKED", "LIVE", "OLD"], ["LINKED", "LIVE"]]
