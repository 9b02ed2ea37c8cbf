from decimal import Decimal

from hypothesis import given
from hypothesis import strategies as st

from nsebus.base.settings import Settings
from nsebus.client.records.common import Gap
from nsebus.client.records.fo import MessageCount
from nsebus.decoder.offline import OfflineDecoder
from nsebus.diagnostics.reconcile.rules import Totals, differences, is_made_good, miscounts, open_gaps
from nsebus.feeds.catalogue import SPECS
from tests.decoder.test_snapshot import mkt, record
from tests.support.feeds import DAY, batch, file, quote, raw
from tests.support.records import blank


@given(
    st.lists(st.tuples(st.sampled_from(["OPEN", "FILLED"]), st.sampled_from("ab"), *[st.integers(0, 9)] * 3))
)
def test_open_gaps_are_the_numbers_opened_and_not_filled_since(events):
    gaps, missing = [], set()
    for state, stream, run, first, more in events:
        place = {"stream": stream, "run": run % 2, "first": first, "last": first + more, "state": state}
        gaps.append(Gap(**blank("gap") | place))
        numbers = {(stream, run % 2, number) for number in range(first, first + more + 1)}
        missing = missing | numbers if state == "OPEN" else missing - numbers
    found = [(stream, run, n) for stream, run, first, last in open_gaps(gaps) for n in range(first, last + 1)]
    assert found == sorted(missing)


def test_bars_are_summed_and_each_differing_figure_is_listed():
    day = Totals(5, Decimal(50), 10, 11, 9).then(Totals(2, Decimal(24), 12, 13, 10))
    assert day == (7, 74, 10, 13, 9)
    bars = dict.fromkeys(("SAME", "SHORT", "UNLISTED", "UNPRICED"), day) | {
        "INDEX": day._replace(volume=None)
    }
    official = {
        "SAME": day,
        "SHORT": day._replace(volume=8, high=14),
        "UNPRICED": Totals(7, None, 0, None, 0),
        "UNSEEN": day,
        "UNTRADED": Totals(0, 0, 0, 0, 0),
    }
    assert list(differences(bars, official)) == [
        ("SHORT", "volume", 7, 8),
        ("SHORT", "high", 13, 14),
        ("UNLISTED", "volume", 7, None),
        ("UNSEEN", "volume", 0, 7),
    ]


def test_a_message_that_comes_after_its_count_makes_the_count_good():
    counts = [
        MessageCount(
            **blank("fo.message-count") | {"code": code, "announced": 5, "received": 4, "raw_offset": 10}
        )
        for code in ("FT", "FS")
    ]
    assert list(miscounts(counts, {"FT": [3, 11], "FS": [3]})) == [("FS", 5, 4)]


def test_a_message_that_a_repair_published_may_have_been_counted_already():
    def count(received):
        fields = {"code": "FT", "announced": 5, "received": received, "raw_offset": 10}
        return [MessageCount(**blank("fo.message-count") | fields)]

    assert [bool(list(miscounts(count(n), {"FT": [20]}, {20}))) for n in (3, 4, 5, 6)] == [1, 0, 0, 1]


def test_only_a_damaged_copy_of_what_came_whole_is_made_good():
    def judge(feed, raws, is_whole=False):
        decoder = OfflineDecoder(Settings(), feed)
        letters = [record for topic, record in decoder.records(raws) if topic == "dead-letter"]
        return [is_made_good(each, SPECS[feed], decoder.core.known_day(DAY), is_whole) for each in letters]

    def damaged(number):
        return quote(number)[:20] + b"?" + quote(number)[21:]

    assert judge("fo", [batch(quote(1), damaged(2), damaged(3), damaged(5)), batch(quote(2), quote(4))]) == [
        *(True, False, False)
    ]
    assert [judge("fo", [batch(quote(1)), raw(b"junk")], whole) for whole in (False, True)] == [
        [False],
        [True],
    ]
    cut, short = (mkt(1) + mkt(2))[:-5], mkt(1) + record(5, b"short")
    files = [*file("1.mkt", cut), *file("1.mkt", mkt(1) + mkt(2)), *file("2.mkt", cut), *file("3.mkt", short)]
    assert judge("snapshot", files) == [True, False, False]
