import csv
import io
import itertools
import zipfile
from collections import Counter
from random import Random

import pytest

from nsebus.base.naming import instrument_name
from nsebus.codec.encoding import encode
from nsebus.feeds import fo
from nsebus.simulator.days.contracts import list_contracts, trade_weights
from nsebus.simulator.days.fo import fo_day
from tests.support.feeds import Decoded, raw
from tests.support.simulated import FRIDAY, messages_of, read

SMALL = {"contracts": 300, "quotes": 3000}


@pytest.fixture(scope="module")
def day():
    return fo_day(FRIDAY, 1, **SMALL)


@pytest.fixture(scope="module")
def messages(day):
    return messages_of("fo", day.batches)


def records(messages, letters):
    code = fo.code(letters)
    return [read(fo.MESSAGES[code], message.data) for message in messages if message.code == code]


def name(record):
    return instrument_name(fo.QUOTE.naming, record)


def test_a_seed_fixes_the_day(day):
    assert fo_day(FRIDAY, 1, **SMALL).capture == day.capture != fo_day(FRIDAY, 2, **SMALL).capture


def test_every_code_is_sent_numbered_from_one_and_in_order_of_time(day, messages):
    assert {message.code for message in messages} == fo.MESSAGES.keys() - set(
        map(fo.code, ("PO", "PC", "PN"))
    )
    assert [message.sequence for message in messages] == list(range(1, len(messages) + 1))
    assert [number for batch in day.batches for number in batch.numbers] == [m.sequence for m in messages]
    assert Counter(fo.MESSAGES[message.code].topic for message in messages) == day.counts
    assert all(earlier.at <= later.at for earlier, later in itertools.pairwise(day.batches))
    assert messages[-1].code == fo.code("FE")


def test_checksums_hold_except_where_nse_sends_zero(messages):
    for message in messages:
        assert (
            message.wire[-3:-1] == b"\0\0" if message.code in fo.UNCHECKED_CODES else message.checksum_holds
        )


def test_announced_counts_are_true(messages):
    sent = Counter(fo.letters(message.code) for message in messages)
    announced = {count["code"]: count["announced"] for count in records(messages, "FZ")}
    assert announced == {letters: sent[letters] for letters in ("FT", "FA", "FM", "FD", "FS")}


@pytest.mark.parametrize("letters", ["FN", "FI"])
def test_the_quick_formats_are_the_encoders(messages, letters):
    layout = fo.MESSAGES[fo.code(letters)]
    for message in messages:
        if message.code == fo.code(letters):
            assert encode(layout, read(layout, message.data)) == message.data


def test_running_totals_follow_from_the_last_prices(day, messages):
    prices, totals, without_trade = {}, {}, 0
    for quote in records(messages, "FN"):
        quantity, turnover = totals.get(name(quote), (0, 0))
        rise = quote["total_quantity"] - quantity
        assert rise >= 0
        assert quote["total_turnover"] - turnover == rise * quote["last_price"]
        assert quote["bid_price"] < quote["ask_price"]
        if rise:
            seen = prices.setdefault(name(quote), [])
            seen.append(quote["last_price"])
            assert (quote["open_price"], quote["high_price"]) == (seen[0], max(seen))
            assert quote["low_price"] == min(seen)
            totals[name(quote)] = quote["total_quantity"], quote["total_turnover"]
        elif not quantity:
            assert quote["last_price"] == quote["close_price"]
            without_trade += 1

    assert without_trade
    assert {n: (t.day.volume, t.day.turnover) for n, t in day.traded.items()} == {
        n: (quantity, turnover * 100) for n, (quantity, turnover) in totals.items()
    }
    closes = records(messages, "FS")
    assert {name(eod): (eod["total_quantity"], eod["total_turnover"]) for eod in closes} == totals
    assert any(eod["close_price"] != eod["last_price"] for eod in closes)


def test_every_contract_can_be_made_to_trade():
    assert len(fo_day(FRIDAY, contracts=200, quotes=200, all_trade=True).traded) == 200


def test_a_hundred_thousand_contracts_are_distinct_and_alive():
    contracts = list_contracts(FRIDAY, 100_000, Random(0))
    assert len({name(contract.fields()) for contract in contracts}) == 100_000
    assert min(contract.expiry for contract in contracts) >= FRIDAY


def test_trading_is_as_uneven_as_on_a_real_day(shared):
    with zipfile.ZipFile(shared / "samples/fo14112025.zip") as report:
        tables = [report.read(f"{kind}14112025.csv").decode() for kind in ("fo", "op")]
    rows = [{k.strip(): v for k, v in r.items()} for t in tables for r in csv.DictReader(io.StringIO(t))]
    real = sorted((int(row["NO_OF_TRADE"]) for row in rows if row["NO_OF_TRADE"]), reverse=True)
    ours = trade_weights(len(real))
    for busiest in (15, 157, 1576):
        assert sum(ours[:busiest]) / sum(ours) == pytest.approx(sum(real[:busiest]) / sum(real), abs=0.015)


def test_the_newer_version_adds_to_the_same_trading(day):
    newer = fo_day(FRIDAY, 1, **SMALL, version="1.11")
    sent = messages_of("fo", newer.batches)
    assert {message.code for message in sent} == fo.MESSAGES.keys() | {fo.code("FR")}
    assert {len(message.data) for message in sent if message.code == fo.code("FT")} == {138}
    assert all(earlier.at <= later.at for earlier, later in itertools.pairwise(newer.batches))
    assert [each.day for each in newer.traded.values()] == [each.day for each in day.traded.values()]
    decoded = Decoded(raw(batch.data, day=FRIDAY) for batch in newer.batches)
    assert Counter(topic for topic, _ in decoded.records) == newer.counts
    assert all(decoded.of("fo.contract", "lot_size")) and decoded.tally["set aside", "ignored"]
