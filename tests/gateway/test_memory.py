"""The stores, the fan-out and the pages, with no Kafka."""

import asyncio
import json
from datetime import datetime
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsebus.base.clock import IST
from nsebus.codec.json_lines import to_json
from nsebus.gateway.app import download_headers
from nsebus.gateway.bars import TodaysBars
from nsebus.gateway.encoding import encode
from nsebus.gateway.fairness import RoundRobin
from nsebus.gateway.fanout import Fanout, Outbox
from nsebus.gateway.markets import by_likeness, place_of_number
from nsebus.gateway.records import Filter, Record, RecordBatch
from nsebus.gateway.replies import by_key, page_of
from nsebus.gateway.tables import Newest, TopicTable

ALL = Filter()


def quote(name, value=b"1", source="fo", **fields):
    return Record(f"{source}|{name}", value, name, name[:3], source, **fields)


def bar(name, day, minute, source="fo"):
    return Record(f"{source}|{name}|{day}T{minute:03}", b"bar", name, name[:3], source, day)


def named(instruments="", symbols="", source=None):
    return Filter(frozenset(instruments.split()), frozenset(symbols.split()), source and frozenset([source]))


def opened(wanted=ALL, *, is_compacted, limit=5):
    outbox = Outbox(wanted, limit, is_compacted=is_compacted)
    outbox.take()
    return outbox


def keys(records):
    return [record.key for record in records]


def test_a_table_finds_by_instrument_symbol_and_source_and_forgets_a_deleted_key():
    table = TopicTable()
    for record in (
        quote("TCS1"),
        quote("TCS2"),
        quote("INF1"),
        quote("TCS1", source="b"),
        quote("TCS2", b"2"),
    ):
        table.apply(record)

    assert keys(table.select(named("INF1", "TCS", "fo"))) == ["fo|INF1", "fo|TCS1", "fo|TCS2"]
    assert table.apply(Record("fo|TCS1", None)) == quote("TCS1", None)
    assert table.apply(Record("fo|TCS1", None)) is None
    assert list(table.select(named(symbols="TCS"))) == [quote("TCS1", source="b"), quote("TCS2", b"2")]


def test_current_values_are_read_as_they_are_sent():
    table = TopicTable()
    for name in ("AAA", "BBB", "CCC"):
        table.apply(quote(name))
    next(values := table.select(ALL))
    table.apply(quote("BBB", b"2")), table.apply(Record("fo|CCC", None)), table.apply(quote("DDD"))

    assert list(values) == [quote("BBB", b"2")]


def test_only_each_sources_newest_day_of_bars_is_held():
    bars = TodaysBars(100)
    for day in range(1, 300):
        bars.apply(bar("TCS1", day, 2)), bars.apply(bar("TCS1", day, 1)), bars.apply(bar("INF1", day - 1, 1))
    bars.apply(bar("TCS1", 7, 1, "b"))

    assert keys(bars.select(ALL)) == ["b|TCS1|7T001", "fo|TCS1|299T001", "fo|TCS1|299T002"]
    assert (len(bars), bars.whole_from(ALL), bars.whole_from(named(source="b"))) == (3, 299, 7)
    bars.apply(Record("fo|TCS1|298T001", None))
    assert not bars.emptied()
    bars.apply(Record("b|TCS1|7T001", None))
    assert bars.emptied() == {("b", 7)}


def test_past_the_limit_an_instruments_bars_are_held_whole_or_not_at_all():
    bars = TodaysBars(5)
    for minute in range(4):
        bars.apply(bar("TCS1", 1, minute)), bars.apply(bar("INF1", 1, minute))

    assert {each.instrument for each in bars.select(ALL)} == {"TCS1"} and len(bars) == 4
    assert [bars.lacks(each) for each in (named("TCS1"), named(symbols="INF"), ALL)] == [False, True, True]


def test_a_record_reaches_each_socket_that_wants_it_once():
    fanout = Fanout()
    filters = (ALL, named("TCS1", "TCS"), named(symbols="TCS"), named("INF1"), named("TCS1", source="b"), ALL)
    outboxes = [opened(each, is_compacted=False) for each in filters]
    for outbox in outboxes:
        fanout.add(outbox)
    fanout.remove(outboxes[-1])

    not_held = TodaysBars(5).apply(Record("fo|TCS2|1T001", None, offset=1))
    fanout.publish(RecordBatch([quote("TCS1"), not_held, quote("TCS1", offset=2)]))

    offsets = [[record.offset for record in outbox.take()] for outbox in outboxes]
    assert offsets == [[0, 1, 2], [0, 1, 2], [0, 1, 2], [], [], []]


def test_a_socket_that_was_too_slow_holds_nothing_and_costs_no_more_work():
    fanout = Fanout()
    outbox = opened(named("TCS1"), is_compacted=False, limit=2)
    fanout.add(outbox)
    for count in range(1, 5):
        fanout.publish(RecordBatch([quote("TCS1")]))
        assert outbox.is_dropped == (count > 2)

    assert not (len(outbox) or fanout.outboxes)


def test_a_socket_that_keeps_up_gets_every_update_and_a_slow_one_each_keys_newest():
    quick = opened(is_compacted=True)
    slow = opened(is_compacted=True)
    sent = [quote(f"TCS{n % 7}", b"%d" % n, offset=n) for n in range(21_000)]
    got = []
    for first in range(0, len(sent), 1000):
        quick.put(sent[first : first + 1000])
        slow.put(sent[first : first + 1000])
        got += quick.take()
    tombstone = quote("TCS0", None, offset=len(sent))
    slow.put([tombstone])

    assert got == sent
    assert slow.take() == [*sent[-6:], tombstone] and not slow.is_dropped


def test_when_too_much_waits_in_all_the_furthest_behind_are_dropped():
    fanout = Fanout(most_waiting=25)
    quick, narrow, *stalled = (opened(each, is_compacted=True) for each in (ALL, named("TCS1"), ALL, ALL))
    for outbox in (quick, narrow, *stalled):
        fanout.add(outbox)
    for _ in range(3):
        fanout.publish(RecordBatch([quote(f"TCS{n}") for n in range(10)]))
        assert len(quick.take()) == 10

    assert fanout.outboxes == {quick, narrow}


@given(st.sets(st.text("AB-~", min_size=1, max_size=3), max_size=9), st.integers(0, 20))
def test_current_values_go_on_from_any_key(names, count):
    for store in (TopicTable(), TodaysBars(100)):
        for record in (
            bar(name, 1, minute, source) for name in names for minute in (2, 1) for source in ("f", "fo")
        ):
            store.apply(record)
        every = keys(store.select(ALL))
        assert every == sorted(every) and len(every) == 4 * len(names)
        assert every[:count] + keys(store.select(ALL, max(every[:count], default=""))) == every


def test_old_announcements_that_come_later_push_out_no_recent_one():
    newest = Newest(2)
    for key in "8912":
        newest.apply(Record(key, b""))

    assert (keys(newest.select(ALL)), newest.dropped_through) == (["8", "9"], "2")


def test_a_client_with_much_waiting_gets_no_more_turns_than_another():
    async def order():
        turns = RoundRobin()
        served = []

        async def wait(name, **how):
            await turns.turn(name[0], **how)
            served.append(name)

        await asyncio.gather(
            *(wait(f"a{n}") for n in range(4)), wait("b0"), wait("b1"), wait("a-new", first=True)
        )
        return served

    assert asyncio.run(order()) == ["a-new", "b0", "a0", "b1", "a1", "a2", "a3"]


@given(st.lists(st.floats(allow_nan=False) | st.integers(-(2**53), 2**53)))
def test_numbers_places_sort_as_they_do_with_none_last(numbers):
    assert sorted([None, *numbers], key=place_of_number) == [*sorted(numbers), None]


@given(st.sets(st.text(min_size=1), max_size=30), st.integers(1, 8), st.booleans())
def test_the_pages_give_each_record_once(names, limit, falling):
    records, after, got = [Record(name, b"") for name in names], None, []
    for _ in range(max(1, -(-len(names) // limit))):
        page = page_of(by_key(records), after, limit, falling=falling)
        after = page.placed[-1][0] if page.has_more else None
        got += page.items

    assert (keys(got), after) == (sorted(names, reverse=falling), None)


def test_a_search_needs_every_word_and_puts_the_nearest_name_first():
    records = [
        quote("TCS28NOV24FUT"),
        quote("XTCS"),
        quote("TCS-EQ", description="Tata Consultancy"),
        quote("A"),
    ]

    def found(search):
        return [each.instrument for each in page_of(by_likeness(records, search), None, 9).items]

    assert found("tcs") == ["TCS-EQ", "TCS28NOV24FUT", "XTCS"]
    assert (found("tcs fut"), found("consult TATA"), found(".*")) == (["TCS28NOV24FUT"], ["TCS-EQ"], [])


@pytest.mark.parametrize("micros", [0, 1, 120_000, 999_999])
def test_values_are_spelt_as_tail_spells_them(micros):
    at = datetime(2024, 11, 28, 9, 15, 0, micros, IST)
    prices = [Decimal(units).scaleb(-4) for units in (0, 1, -5, 10**7, 10**30)]
    record = {"at": at, "on": at.date(), "prices": prices, "rows": [{"x": float("nan")}], "text": "₹\x00</"}

    assert json.loads(encode(record)) == json.loads(to_json(record))


def test_a_feeds_file_name_stays_text_in_a_download():
    (header,) = download_headers('../"a"\r\nSet-Cookie: ₹.html').values()

    assert header == (
        'attachment; filename="..__a___Set-Cookie___.html"; '
        "filename*=UTF-8''.._%22a%22__Set-Cookie%3A%20%E2%82%B9.html"
    )
