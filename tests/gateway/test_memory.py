"""The stores, the fan-out and the pages, with no Kafka."""

import json
from datetime import datetime
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsebus.base.clock import IST
from nsebus.codec.json_lines import to_json
from nsebus.gateway.bars import TodaysBars
from nsebus.gateway.encoding import encode
from nsebus.gateway.fanout import TOO_SLOW, Fanout, Outbox
from nsebus.gateway.paging import by_key, by_likeness, page_of
from nsebus.gateway.records import Filter, Record
from nsebus.gateway.tables import Table

ALL = Filter()


def quote(name, value=b"1", source="fo", **fields):
    return Record(f"{source}|{name}", value, name, name[:3], source, **fields)


def bar(name, day, minute, source="fo"):
    return Record(f"{source}|{name}|{day}T{minute:03}", b"bar", name, name[:3], source, day)


def named(instruments="", symbols="", source=None):
    return Filter(frozenset(instruments.split()), frozenset(symbols.split()), source)


def opened(wanted=ALL, *, is_compacted, limit=5):
    outbox = Outbox(wanted, limit, is_compacted=is_compacted)
    outbox.is_held_back = False
    return outbox


def drained(outbox):
    return list(iter(outbox.take, None))


def keys(records):
    return [record.key for record in records]


def test_a_table_finds_by_instrument_symbol_and_source_and_forgets_a_deleted_key():
    table = Table()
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
    table = Table()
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

    assert keys(bars.select(ALL)) == ["fo|TCS1|299T001", "fo|TCS1|299T002", "b|TCS1|7T001"]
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

    fanout.publish(quote("TCS1"))
    fanout.publish(TodaysBars(5).apply(Record("fo|TCS2|1T001", None)))  # of a day that is not held
    fanout.announce({"event": "retraction", "source": "b"})

    assert [len(outbox) for outbox in outboxes] == [3, 3, 3, 1, 1, 0]


def test_a_socket_that_was_too_slow_costs_no_more_work():
    fanout, outbox = Fanout(), Outbox(named("TCS1"), 2, is_compacted=False)
    fanout.add(outbox)
    for _ in range(3):
        fanout.publish(quote("TCS1"))

    assert outbox.closed[0] == TOO_SLOW and not fanout.outboxes


def test_a_socket_that_keeps_up_gets_every_update_and_a_slow_one_each_keys_newest():
    quick, slow = opened(is_compacted=True), opened(is_compacted=True)
    sent, got = [quote(f"TCS{n % 7}", b"%d" % n) for n in range(21_000)], []
    for count, record in enumerate(sent, 1):
        quick.put(record), slow.put(record)
        got += drained(quick) if count % 1000 == 0 else []
    slow.put(quote("TCS0", None))

    assert got == sent
    assert drained(slow) == [quote("TCS0", None), *sent[-6:]] and not slow.closed


def test_a_slow_socket_on_any_other_topic_is_closed_with_the_reason_and_holds_nothing():
    outbox = opened(is_compacted=False, limit=5)
    for number in range(100):
        outbox.put(quote("TCS1"))
        assert bool(outbox.closed) == (number >= 5)

    assert (outbox.closed[0], "too slow" in outbox.closed[1], len(outbox)) == (TOO_SLOW, True, 0)


@given(st.sets(st.text(min_size=1), max_size=30), st.integers(1, 8), st.booleans())
def test_the_pages_give_each_record_once(names, limit, falling):
    records, after, got = [Record(name, b"") for name in names], None, []
    for _ in range(max(1, -(-len(names) // limit))):
        items, after = page_of(by_key(records), after, limit, falling=falling)
        got += items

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
