"""The session mark on quotes, and the rest of what FO has gained since version 1.1."""

from datetime import date
from decimal import Decimal

import pytest

from nsebus.codec.encoding import encode, encode_row
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.decoder.state import DayState, SourceState
from nsebus.feeds import fo, stockwise
from tests.support.equality import assert_paths_agree
from tests.support.feeds import DAY, Decoded, batch, file, quote

WARM_UP = "q " * 20  # the compiled path takes over after a day's first messages


def message(letters, number, data, *, checked=True):
    return BIG_ENDIAN.pack_message(fo.code(letters), number, data, checked=checked)


def fo_messages(words):
    """`q` and `qX` are quotes of the normal and the extended market; `FC` and `FCX` are statuses."""
    return [
        quote(number, market_type=word[1:] or "N", symbol=f"S{number}")
        if word[0] == "q"
        else message(word[:2], number, word[2:].encode() or b"N", checked=False)
        for number, word in enumerate(words.split(), 1)
    ]


def stockwise_file(time, words):
    rows = [
        encode_row("CN", stockwise.QUOTE, {"symbol": f"S{at}", "market_type": word[1:] or "N"})
        if word[0] == "q"
        else f"{word[:2].replace('F', 'C')},{word[2:] or 'N'}".encode()
        for at, word in enumerate(words.split())
    ]
    return file(f"U_11112024_{time}.csv", b"\n".join(rows), feed="stockwise")


def sessions(raws, *fields):
    assert_paths_agree(raws, {})
    return Decoded(raws).of(f"{raws[0].receipt.feed}.quote", *fields, "session")


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("PO q PC FO q FC q", [0, 0, 0]),
        ("FO q FC q FO q q FC FO q", [0, 0, 1, 1, 2]),
        ("FO q FC PO q PC q", [0, 0, 0]),
        ("FO q FC PO q PC FO q", [0, 0, 1]),
        ("FO FO q FC FC FO FO q", [0, 1]),
        ("FO FOX FC FOX qX FCX FOX qX q", [0, 1, 0]),
        ("FO FC FOC FCC FOC q", [0]),
        ("q FC FO q", [0, 1]),
    ],
)
def test_only_a_markets_own_close_and_open_make_a_new_session(words, expected):
    assert sessions([batch(*fo_messages(WARM_UP + words))])[20:] == expected
    assert sessions(stockwise_file("153000", words)) == expected


def test_a_day_that_starts_closed_has_not_reopened():
    assert sessions([batch(*fo_messages("FC FO q"))]) == [0]
    assert sessions([*stockwise_file("083000", "FC"), *stockwise_file("091600", "FO q")]) == [0]


def test_a_late_message_takes_its_place_by_number():
    *start, early, close, reopen, later, last = fo_messages(WARM_UP + "q FC FO q q")
    raws = [batch(*start, reopen), batch(close, origin="b"), batch(last), batch(early, later, origin="b")]
    assert sessions(raws, "sequence")[20:] == [(25, 1), (21, 0), (24, 1)]


def test_a_late_file_takes_its_place_by_time():
    files = [("100000", "FO FC"), ("120000", "FO q"), ("110000", "q"), ("130000", "q")]
    assert sessions([raw for each in files for raw in stockwise_file(*each)]) == [1, 0, 1]


def test_a_second_copy_of_the_statuses_counts_once_and_the_next_day_starts_afresh():
    messages = fo_messages(WARM_UP + "FC FO q q")
    raws = [batch(*messages[:-1]), batch(*messages, origin="b"), batch(quote(1), day=date(2024, 11, 12))]
    assert sessions(raws)[20:] == [1, 1, 0]


def test_a_status_with_a_damaged_number_still_counts():
    messages = fo_messages(WARM_UP + "FC FO q q")
    messages[21] = message("FO", 50_000, b"N", checked=False)
    assert sessions([batch(*messages)])[20:] == [1, 1]


def test_a_checkpoint_keeps_the_sessions():
    state = SourceState(days={DAY: DayState()})
    for number, is_open in enumerate((False, True), 1):
        state.days[DAY].sessions.add((0, number), b"N", is_open=is_open, is_early=False)
    assert SourceState.load(state.dump()).days[DAY].sessions.through((0, 3)) == {"N": 1}


def test_the_pre_open_has_statuses_and_marked_quotes():
    data = BIG_ENDIAN.message_at(quote(2), 0).data
    opened, ended = (message(code, n, b"N", checked=False) for code, n in (("PO", 1), ("PC", 3)))
    decoded = Decoded([batch(opened, message("PN", 2, data), ended, quote(4))])
    assert decoded.of("fo.market-status", "status") == ["PRE_OPEN", "PRE_OPEN_ENDED"]
    assert decoded.of("fo.quote", "pre_open") == [True, False] and not decoded.gaps


def test_both_lengths_of_the_master_decode():
    short = encode(fo.CONTRACT_1_1, {"symbol": "TCS", "expiry_date": DAY, "instrument_type": "FUTSTK"})
    longer = short + b"TCS24NOVFUT".ljust(25) + b"       175      0.0511-11-2024"
    raws = [batch(*(message("FT", n, longer if n % 2 else short) for n in range(1, 21)))]
    assert_paths_agree(raws, {})
    assert Decoded(raws).of("fo.contract", "description", "lot_size", "tick_size", "maturity_date") == 10 * [
        ("TCS24NOVFUT", 175, Decimal("0.05"), DAY),
        (None, None, None, None),
    ]


def test_a_numbered_fr_is_set_aside_and_an_unnumbered_one_is_the_login_reply():
    decoded = Decoded([batch(message("FR", 0, bytes(54)), quote(1), message("FR", 2, b"prices"), quote(3))])
    assert [topic for topic, _ in decoded.records] == ["fo.quote", "fo.quote"]
    assert decoded.tally["set aside", "ignored"] == decoded.tally["set aside", "control"] == 1


def test_an_unknown_code_needs_no_checksum_but_a_wrong_one_is_damage():
    unknown = message("QZ", 2, b"N", checked=False)
    decoded = Decoded([batch(quote(1), unknown, quote(3))])
    assert (decoded.reasons, decoded.gaps) == (["UNKNOWN_CODE"], [])
    damaged = Decoded([batch(quote(1), unknown[:-3] + b"??\r", quote(3))])
    assert (damaged.reasons, damaged.gaps) == (["CHECKSUM"], [("OPEN", 2, 2)])
