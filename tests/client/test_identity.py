"""`history` and `option_chain` across changes of name, and as things stood. They read a real archive."""

from datetime import date, timedelta
from random import Random

import pytest

from nsebus.client import IncompleteError, SetupError, history, option_chain
from nsebus.client.chain import build_chain
from nsebus.client.records.common import Instrument, Latest, LatestOpenInterest
from nsebus.simulator.days.catalogue import Size, make_day
from tests.processors.support import SIMULATED, Tape, at
from tests.support.archived import write_archive
from tests.support.market import EXPIRY, add_day, announce, contract, february, share

MARCH = date(2025, 3, 27)
APRIL = date(2025, 4, 24)
DAYS = [february(day) for day in (3, 4, 5, 6, 7, 10)]
STRIKES = (None, 480, 500, 520)


def reader(folder, tape, derived=None):
    archive = write_archive(folder, tape, derived or tape.derive())

    def read(fields, topic="bars.1d", **options):
        rows = history(topic, archive=archive, **options).select(fields.split()).to_pylist()
        return [tuple(row.values()) if len(row) > 1 else row[fields] for row in rows]

    return read


class Company:
    """A share with its contracts. Prices and positions are drawn in the terms of the first day."""

    def __init__(self, number):
        self.number = number
        self.symbol = f"CO{number}"
        self.series = "EQ"
        self.expiry = EXPIRY - timedelta(2)
        self.shares = 1
        self.strikes = list(STRIKES)
        self.splits = 0

    def change(self, random, tape, day, before):
        for kind in random.sample(
            ("rename", "series", "strikes", "split", "expiry"), random.choice((0, 1, 1, 2))
        ):
            if kind == "rename":
                self.symbol = random.choice([name for name in "ABC" if name != self.symbol[0]]) + str(
                    self.number
                )
            elif kind == "series":
                self.series = "BE" if self.series == "EQ" else "EQ"
            elif kind == "expiry":
                self.expiry += timedelta(1)
            elif kind == "strikes":  # by one step, so that each takes its neighbour's name
                self.strikes = [each and each - 20 / self.shares for each in self.strikes]
            elif self.shares < 8:
                self.shares *= 2
                self.strikes = [each and each / 2 for each in self.strikes]
                announce(
                    tape,
                    before,
                    self.symbol,
                    day,
                    "FV SPLT RS 10 TO RS 5" if self.shares == 4 else "BONUS 1:1",
                )

    def listings(self, figures):
        close = figures.randrange(480, 520, 8) / self.shares
        token = 10 * self.number + (self.series == "BE")
        isin = f"INE00{self.number}A010{self.shares}1"
        own = share(self.symbol, token, close, self.series, isin, volume=10 * self.shares)
        terms = {
            "symbol": self.symbol,
            "expiry": self.expiry,
            "lot": 50 * self.shares,
            "volume": 50 * self.shares,
        }
        return own, [
            contract(
                strike, 100 * self.number + place, figures.randrange(1, 99) * 50 * self.shares, close, **terms
            )
            for place, strike in enumerate(self.strikes)
        ]


def market(folder, seed, *, has_changes):
    """Each instrument's adjusted bars and daily changes in open interest, in the first day's terms."""
    tape = Tape(partitions=3)
    derived = tape.derive(seed if has_changes else None)
    changes = Random(seed)
    figures = Random(seed)
    companies = [Company(number) for number in (1, 2)]
    interest = []
    for before, day in zip([None, *DAYS], DAYS, strict=False):
        for company in companies if has_changes and before else ():
            company.change(changes, tape, day, before)
        listed = [company.listings(figures) for company in companies]
        add_day(tape, day, *(own for own, _ in listed))
        add_day(tape, day, *(each for _, contracts in listed for each in contracts))
        current = dict(derived.run().of("latest-open-interest", "instrument", "open_interest_change"))
        for company, (_, contracts) in zip(companies, listed, strict=True):
            own = [current.pop(each.fields["instrument"]) for each in contracts]
            interest.append([change and change / company.shares for change in own])
        assert not current
    read = reader(folder, tape, derived)
    bars = [
        (close * company.shares, volume / company.shares)
        for company, (own, contracts) in zip(companies, listed, strict=True)
        for each in (own, *contracts)
        for close, volume in read("close volume", instruments=[each.fields["instrument"]], adjust=True)
    ]
    return bars, interest


@pytest.mark.parametrize("seed", range(3))
def test_a_market_that_changes_at_random_reads_as_one_left_alone(tmp_path, seed):
    bars, interest = market(tmp_path / "alone", seed, has_changes=False)
    assert len(bars) == 2 * 5 * len(DAYS) and None not in interest[-1]
    assert market(tmp_path / "changed", seed, has_changes=True) == (bars, interest)


def test_a_name_means_the_instrument_that_had_it_at_the_end_of_the_range(tmp_path):
    tape = Tape()
    add_day(tape, february(3), contract(150, 1, 1, close=9), contract(155, 2, 1, close=6))
    add_day(tape, february(4), contract(145, 1, 1, close=10), contract(150, 2, 1, close=7))
    for day, listings in {3: [share("A", 7, 1)], 4: [share("B", 7, 2)]}.items():
        add_day(tape, february(day), *listings)
    add_day(tape, february(5), share("B", 7, 3), share("A", 8, 50, isin="INE999Z01011"))
    read = reader(tmp_path / "archive", tape)
    call = {"instruments": ["IOC27FEB25150CE"]}
    assert (read("close", **call), read("close", **call, follow=False)) == ([6, 7], [9, 7])
    assert read("close", **call, end=february(4)) == [9]
    assert (read("close", symbols=["B"]), read("close", instruments=["A-EQ"])) == ([1, 2, 3], [50])
    assert read("instrument open close", symbols=["B"], interval="1w") == [("B-EQ", 1, 3)]
    assert read("close", symbols=["B"], as_of=february(4)) == [1, 2]


def futures(folder, closes):
    tape = Tape()
    for day, prices in closes.items():
        listed = [contract(None, expiry.month, 1, close, "NIFTY", expiry) for expiry, close in prices.items()]
        add_day(tape, day, *listed, contract(100, 99, 1, symbol="NIFTY", expiry=APRIL))
    return reader(folder, tape)


def test_a_continuous_future_rolls_after_each_expiry_even_one_that_was_moved(tmp_path):
    read = futures(
        tmp_path / "archive",
        {
            february(24): {february(26): 200, MARCH: 204, APRIL: 208},
            february(25): {EXPIRY: 150, MARCH: 160, APRIL: 170},
            EXPIRY: {EXPIRY: 100, MARCH: 110, APRIL: 132},
            MARCH: {MARCH: 50, APRIL: 100},
            MARCH + timedelta(1): {APRIL: 101},
        },
    )
    near = {"instruments": ["NIFTY-I"]}
    assert read("close", **near) == read("last_price", "fo.quote", **near) == [200, 150, 100, 50, 101]
    assert read("close", instruments=["NIFTY-II"]) == [204, 160, 110, 100]
    assert read("close", instruments=["NIFTY-III"]) == [208, 170, 132]
    assert read("close volume", **near, adjust=True) == [(each, 10) for each in (440, 330, 220, 100, 101)]
    assert read("close", **near, adjust=True, end=february(25)) == [440]
    assert read("close", **near, adjust=True, as_of=MARCH) == [220, 165, 110, 50]
    assert read("open close", **near, interval="1M") == [(200, 100), (50, 101)]


def test_a_roll_with_no_closes_is_refused(tmp_path):
    read = futures(
        tmp_path / "archive", {february(25): {EXPIRY: 100, MARCH: 110}, february(28): {MARCH: 111}}
    )
    with pytest.raises(IncompleteError, match="NIFTY-I rolls after 2025-02-27"):
        read("close", instruments=["NIFTY-I"], adjust=True)
    assert read("close", instruments=["NIFTY-I"], adjust=True, partial=True) == [100, 111]


WEEK = [date(2025, 11, day) for day in range(10, 15)]
CHAINS = ("SAMPLE1", "SAMPLE&2", "BANKNIFTY")
CURRENT = {"instruments": Instrument, "latest": Latest, "latest-open-interest": LatestOpenInterest}
TABLES = ("instruments", "actions", "shareholding", "results")


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    """The simulator's week of changes: its archive, its links, and what a reader saw after each day."""
    size = Size(contracts=150, quotes=600, securities=5, companies=1, minutes=12, changes_from=WEEK[0])
    tape = Tape(partitions=2, **SIMULATED)
    derived = tape.derive()
    seen = {}
    for seed, day in enumerate(WEEK):
        for feed in ("fo", "stockwise", "snapshot"):
            made = make_day(feed, day, 0, size)
            if feed == "snapshot" and day != WEEK[0]:
                del made.files[0]  # the master of the day before, which a tape would take for this day's
            tape.play(made)
        tape.play(make_day("corporate-v2", day, seed, size))
        derived.run()
        seen[day] = {topic: derived.of(topic) for topic in (*TABLES, *CURRENT)}
    return (
        write_archive(tmp_path_factory.mktemp("week") / "archive", tape, derived),
        derived.of("links"),
        seen,
    )


def test_the_simulators_week_has_each_kind_of_change(week):
    _, links, _ = week
    assert {(link["trade_date"].day, link["source"], link["symbol"], link["kind"]) for link in links} == {
        *((11, source, "RENAMED3", "symbol") for source in ("fo", "stockwise", "snapshot")),
        *((day, "stockwise", "SAMPLE4", "series") for day in (12, 14)),
        (12, "fo", "SAMPLE&2", "strike"),
        (13, "fo", "SAMPLE1", "strike"),
        (14, "fo", "BANKNIFTY", "expiry"),
    }


def comparable(records):
    return sorted(
        repr({name: value for name, value in each.items() if name != "version"}) for each in records
    )


@pytest.mark.parametrize("day", WEEK, ids=str)
def test_as_of_a_date_is_what_a_reader_saw_at_its_end(week, day):
    archive, _, seen = week
    for topic in TABLES:
        stood = history(topic, as_of=day, exact=True, archive=archive)
        same_zone = stood.from_pylist(seen[day][topic], stood.schema)
        assert len(stood) and comparable(stood.to_pylist()) == comparable(same_zone.to_pylist())
    current = [kind(**record) for topic, kind in CURRENT.items() for record in seen[day][topic]]
    for symbol in CHAINS:
        assert option_chain(symbol, as_of=day, archive=archive) == build_chain(symbol, current)


def test_as_of_a_time_leaves_out_what_came_later(week):
    archive, *_ = week
    moment = at("09:20", WEEK[1])
    quotes = history("fo.quote", start=WEEK[1], as_of=moment, archive=archive)["ts_event"].to_pylist()
    chain = option_chain("NIFTY", as_of="2025-11-11T09:20", archive=archive)
    legs = [leg for strike in chain.strikes for leg in strike[1:] if leg and leg.ts_event]
    assert moment - timedelta(minutes=1) < max(leg.ts_event for leg in legs) <= max(quotes) <= moment
    for topic, last in (("bars.1m", moment), ("bars.1d", at("15:30", WEEK[0]))):
        assert max(history(topic, source="fo", as_of=moment, archive=archive)["end"].to_pylist()) == last
    assert set(history("results", as_of=moment, archive=archive)["trade_date"].to_pylist()) == {WEEK[0]}


def test_bars_summed_from_shorter_ones_equal_the_processors_own(week):
    archive, *_ = week
    options = {"source": "fo", "start": at("09:22", WEEK[2]), "end": WEEK[3], "archive": archive}
    summed = history("bars.1m", interval="5m", **options).drop_columns(["version", "open_interest"])
    own = history("bars.5m", **options | {"start": at("09:20", WEEK[2])}).select(summed.column_names)
    assert len(own) and comparable(summed.to_pylist()) == comparable(own.to_pylist())


@pytest.mark.parametrize(
    ("topic", "options", "words"),
    [
        ("bars.5m", {"interval": "7m"}, "no whole multiple"),
        ("bars.1d", {"interval": "5m"}, "no whole multiple"),
        ("bars.1d", {"interval": "weekly"}, "no interval"),
        ("fo.quote", {"interval": "1w"}, "holds no bars"),
        ("latest", {"as_of": WEEK[0]}, "cannot be had as it stood"),
        ("bars.1d", {"as_of": "last week"}, "no date or time"),
        ("bars.1d", {"as_of": WEEK[0], "start": WEEK[1]}, "give an earlier start"),
    ],
)
def test_what_cannot_be_answered_is_refused(week, topic, options, words):
    with pytest.raises(SetupError, match=words):
        history(topic, archive=week[0], **options)
