"""What `ingest` brings is compared with what a day already holds."""

import gzip
import struct
from decimal import Decimal
from functools import cache
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsebus.base.settings import parse_settings
from nsebus.codec.encoding import encode
from nsebus.codec.frames import BIG_ENDIAN, LITTLE_ENDIAN
from nsebus.decoder.ingests import IngestCounts
from nsebus.decoder.offline import OfflineDecoder
from nsebus.decoder.state import SourceState
from nsebus.feeds import corporate, fo
from tests.support.feeds import DAY, Decoded, batch, file, quote
from tests.support.feeds import raw as raw_batch

FIRST, SECOND, THIRD = (f"ingest-0000000{n}" for n in range(3))
MASTER = 30


def contract(number, symbol="M"):
    record = {"instrument_type": "FUTSTK", "symbol": f"{symbol}{number}", "expiry_date": DAY}
    return BIG_ENDIAN.pack_message(fo.code("FT"), number, encode(fo.MESSAGES[fo.code("FT")], record))


@cache
def day(length=600, *, start=0, price=100, master="M"):
    """By number: a master, and then a quote a second."""
    contracts = {n: contract(n, master) for n in range(1, MASTER + 1)} if master else {}
    numbers = range(len(contracts) + 1, length + 1)
    return contracts | {n: quote(n, second=start + n, last_price=Decimal(price)) for n in numbers}


def sent(origin, *runs, without=()):
    messages = [message for run in runs for number, message in run.items() if number not in without]
    sevens = (messages[at : at + 7] for at in range(0, len(messages), 7))
    return [raw_batch(BIG_ENDIAN.pack_batch(seven, compress=False), origin=origin) for seven in sevens]


def counts(raws, origin, *, compiled=True, shards=None):
    feed = raws[0].receipt.feed
    decoder = OfflineDecoder(parse_settings({"decoder": {"compiled": compiled}}), feed)
    if shards:
        decoder.core.outlet.own(shards)
    list(decoder.outputs(raws))
    return SourceState.load(decoder.core.state.dump()).ingests[origin]


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("number", [MASTER + 1, 200, 597, 600])
def test_one_changed_message_is_one_conflict(number, compiled):
    corrected = day(700) | {number: quote(number, last_price=Decimal(101))}
    decoded = Decoded([*sent("a", day()), *sent(FIRST, corrected)], {"decoder": {"compiled": compiled}})
    [(reason, explanation, found_at)] = decoded.of("dead-letter", "reason", "explanation", "sequence")
    assert reason == "CONFLICT" and f"nsebus retract fo --date {DAY} --yes" in explanation
    assert number <= found_at < number + 8
    assert decoded.of("fo.quote", "sequence") == list(range(MASTER + 1, 601))


@pytest.mark.parametrize(
    ("loaded", "other"),
    [
        (day(), day(price=101)),
        (day(), day(price=101, master="X")),
        (day(master=None), day(price=101, master=None)),
        (day(master=None), day(start=-5, price=101, master=None)),
        (day(1, master=None), day(1, price=101, master=None)),
        (day(), day() | {20: contract(20, "X")}),
        (day(), {n: message for n, message in day(price=101).items() if n > 300}),
    ],
    ids=["quotes", "master too", "no master", "earlier", "one quote", "one contract", "afternoon"],
)
def test_another_capture_of_the_same_hours_is_a_conflict_each_time(loaded, other):
    raws = [*sent(FIRST, loaded), *sent(SECOND, other), *sent(THIRD, other)]
    assert Decoded(raws).reasons == ["CONFLICT"] * 2
    assert counts(raws, SECOND).total == len(other) and counts(raws, SECOND).conflicting > 0.9 * (
        len(other) - 40
    )


def test_a_live_receiver_carries_on_after_a_conflict():
    morning, afternoon = day(300), {n: m for n, m in day().items() if n > 300}
    raws = [*sent("a", morning), *sent(FIRST, day(price=101, master="X")), *sent("a", afternoon)]
    decoded = Decoded(raws)
    assert decoded.of("fo.quote", "sequence", "last_price") == [(n, 100) for n in range(MASTER + 1, 601)]
    assert not decoded.gaps


def test_other_content_from_a_receiver_is_no_conflict():
    assert not Decoded([*sent(FIRST, day()), *sent("a", day(price=101))]).reasons


@pytest.mark.parametrize("masters", [("M", "M"), ("M", "X"), (None, None)])
@pytest.mark.parametrize(
    "loads",
    [
        [(FIRST, 0, 1), (SECOND, 0, 1)],
        [("a", 0, 1), (FIRST, 0, 1)],
        [("a", 0), (FIRST, 0, 1)],
        [(FIRST, 0), (SECOND, 1), (THIRD, 0, 1)],
        [("a", 0, 1), (FIRST, 1), (SECOND, 0)],
    ],
    ids=str,
)
def test_a_restart_is_no_conflict_however_it_is_loaded(loads, masters):
    runs = day(400, master=masters[0]), day(300, start=400, price=101, master=masters[1])
    decoded = Decoded(raw for origin, *which in loads for raw in sent(origin, *(runs[n] for n in which)))
    first = MASTER + 1 if masters[0] else 1
    assert not decoded.reasons
    assert decoded.of("fo.quote", "sequence") == [*range(first, 401), *range(first, 301)]


def test_the_run_before_a_late_receivers_first_is_no_conflict():
    runs = day(400, master=None), day(300, start=500, price=101, master=None)
    decoded = Decoded([*sent("a", runs[1]), *sent(FIRST, *runs)])
    assert (decoded.reasons, len(decoded.of("fo.quote"))) == ([], 700)


WHOLE = day()
_HOLES = st.lists(st.tuples(st.integers(1, 600), st.integers(1, 40)), max_size=4).map(
    lambda holes: {number for first, size in holes for number in range(first, first + size)}
)


@settings(max_examples=8, deadline=None)
@given(_HOLES, _HOLES, st.integers())
def test_true_copies_with_gaps_never_conflict_and_are_counted_alike_by_every_decoder(lost, absent, seed):
    random = Random(seed)
    queues = [sent("a", WHOLE, without=lost), sent(FIRST, WHOLE, without=absent)]
    raws = []
    while queues := [queue for queue in queues if queue]:
        queue = random.choice(queues)
        raws += queue[:9]
        del queue[:9]
    seen, repeated = set(), 0
    for raw in raws:
        numbers = {message.sequence for message in BIG_ENDIAN.messages(raw.data)}
        repeated += len(numbers & seen) if raw.receipt.origin == FIRST else 0
        seen |= numbers
    expected = IngestCounts(len(WHOLE.keys() - absent), repeated, 0)
    assert counts(raws, FIRST, shards={1}) == counts(raws, FIRST, compiled=False) == expected


def test_a_day_that_version_1_began_is_compared_from_where_it_carries_on():
    decoder = OfflineDecoder(parse_settings({}), "fo")
    list(decoder.outputs(sent("a", day(300))))
    run = decoder.core.state.days[DAY].streams["fo"].runs[0]
    run.content = type(run.content)()
    raws = [*sent("a", WHOLE), *sent(FIRST, WHOLE), *sent(SECOND, WHOLE | {500: quote(500, bid_quantity=1)})]
    [letter] = [record for topic, record in decoder.records(raws) if topic == "dead-letter"]
    assert 500 <= letter["sequence"] < 508


@pytest.mark.parametrize("changed", [2, 290])
def test_a_corrected_corporate_capture_is_a_conflict(changed):
    def announcements(origin, changed=0):
        for number in range(1, 301):
            data = encode(corporate.V1_ANNOUNCEMENT, {"symbol": "NEW" if number == changed else f"S{number}"})
            yield batch(LITTLE_ENDIAN.pack_message(1004, number, data), feed="corporate-v1", origin=origin)

    decoded = Decoded([*announcements("a"), *announcements(FIRST), *announcements(SECOND, changed)])
    assert decoded.of("dead-letter", "reason", "stream") == [("CONFLICT", "announcements")]
    assert (len(decoded.of("corporate.announcement")), decoded.gaps) == (300, [])


def mkt(price, records=1):
    return (struct.pack("<HIHIi", 5, 1_731_296_760, 96, 7, price) + bytes(80)) * records


def test_a_corrected_snapshot_file_is_a_conflict_only_from_ingest():
    raws = [*file("1.mkt.gz", gzip.compress(mkt(1))), *file("1.mkt", mkt(2), origin="b")]
    for content in (mkt(1), b"", mkt(1)[:50], mkt(2)):
        raws += file("1.MKT", content, origin=FIRST)
    decoded = Decoded(raws)
    assert decoded.of("dead-letter", "reason", "file", "sequence") == [("CONFLICT", "1.MKT", 1)]
    assert len(decoded.of("snapshot.quote")) == 1
    assert counts(raws, FIRST) == IngestCounts(total=4, repeated=3, conflicting=1)


def test_no_version_of_a_snapshot_file_that_grew_is_a_conflict():
    raws = [raw for origin in ("a", FIRST) for n in (1, 2) for raw in file("1.mkt", mkt(1, n), origin=origin)]
    assert (Decoded(raws).reasons, counts(raws, FIRST).repeated) == ([], 2)


def sheet(origin, *seconds, price="100.00", name="U_11112024_100000.csv"):
    rows = (f"CN,TCS,EQ,N,{1_731_296_760 + s},0,0,0,0,{price},1, ,0,0,0,0,0,0,0,0,0\n" for s in seconds)
    return file(name, "".join(rows).encode(), feed="stockwise", origin=origin)


@pytest.mark.parametrize("first", ["a", FIRST])
def test_a_corrected_stock_wise_file_is_a_conflict_each_time(first):
    corrected = {"price": "101.00", "name": "U_11112024_100000.CSV.gz"}
    decoded = Decoded(
        [*sheet(first, 1, 2), *sheet(SECOND, 1, 2, **corrected), *sheet(THIRD, 1, 2, **corrected)]
    )
    assert (decoded.reasons, decoded.of("stockwise.quote", "last_price")) == (["CONFLICT"] * 2, [100, 100])


@pytest.mark.parametrize("later", [(1, 2, 3), (3,)], ids=["grown", "only later quotes"])
def test_a_stock_wise_name_may_come_again_with_what_follows(later):
    decoded = Decoded([*sheet(FIRST, 1, 2), *sheet(SECOND, *later)])
    assert (decoded.reasons, len(decoded.of("stockwise.quote"))) == ([], 3)
