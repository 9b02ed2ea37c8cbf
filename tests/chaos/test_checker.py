"""Each kind of finding, from one change to evidence that is otherwise sound."""

from dataclasses import replace

import pytest

from chaos.checker import Evidence, Frame, Kind, Output, Record, check

A1, A2, B1 = Frame("a", 10, b"one"), Frame("a", 20, b"two"), Frame("b", 11, b"one")


def quote(offset, number, raw_offset, key="X", **fields):
    return Record("fo.quote", 0, offset, key, {"sequence": number, "raw_offset": raw_offset, **fields})


def bar(offset, volume, version):
    return Record("bars.1m", 0, offset, "fo|X|09:15", {"volume": volume, "version": version})


QUOTES = [quote(0, 1, 0), quote(1, 2, 0), quote(3, 3, 2)]
BARS = [bar(0, 5, 1), bar(2, 9, 3)]
SOUND = Evidence(
    numbers={b"one": range(1, 3), b"two": range(3, 4), b"never spooled": range(4, 9)},
    spooled=[A1, A2, B1],
    held=[("a", b"two")],
    raw=[A1, B1, A2],
    output=Output(QUOTES, BARS),
    clean=Output(QUOTES, [bar(0, 9, 2)]),
    seen_live={("fo.quote", 0, 1)},
    aborted={("fo.quote", 0, 2)},
)


def findings(**changes):
    return check(replace(SOUND, **changes))


def alike(decoded):
    """The clean run shares the fault, so comparing with it shows nothing."""
    return findings(output=Output(decoded, BARS), clean=Output(decoded, BARS))


def assert_only(found, kind, words):
    assert [(finding.kind, words in finding.detail) for finding in found] == [(kind, True)], found


def test_sound_evidence_has_no_finding():
    assert findings() == []


def test_a_spool_may_be_sent_twice():
    assert findings(raw=[A1, B1, A2, A1, A2]) == []


def test_a_spooled_frame_is_lost_even_if_the_other_receiver_sent_the_same_bytes():
    assert_only(findings(raw=[A1, A2]), Kind.LOST, "b spooled at 11")


def test_a_batch_dropped_on_a_full_disk():
    assert_only(findings(held=[("b", b"two")]), Kind.LOST, "full disk")


def test_a_spool_sent_out_of_order():
    assert_only(findings(raw=[A2, B1, A1]), Kind.REORDERED, "a spooled at 20")


def test_a_spooled_message_that_was_never_decoded():
    assert_only(alike(QUOTES[:2]), Kind.LOST, "message 3")


def test_a_dead_letter_accounts_for_its_message():
    assert alike([*QUOTES[:2], QUOTES[2]._replace(topic="dead-letter")]) == []


def test_a_message_decoded_twice():
    assert_only(alike([*QUOTES, quote(4, 3, 2)]), Kind.DUPLICATED, "message 3")


def test_each_raw_copy_of_a_damaged_message_is_one_dead_letter():
    letters = [quote(at, 4, 7 + at)._replace(topic="dead-letter") for at in (0, 1)]
    assert alike([*QUOTES, *letters]) == []
    assert_only(alike([*QUOTES, *letters, letters[1]]), Kind.DUPLICATED, "message 4")


def test_a_number_may_come_again_on_another_trade_date():
    assert alike([*QUOTES, quote(4, 3, 7, trade_date="the next")]) == []


@pytest.mark.parametrize("order", [(0, 2, 1), (1, 0, 2)], ids=["across batches", "within a batch"])
def test_an_instruments_messages_out_of_order(order):
    assert_only(alike([QUOTES[at] for at in order]), Kind.REORDERED, "X at fo.quote[0]")


def test_a_late_fill_is_in_order():
    assert alike([quote(0, 3, 0), quote(1, 1, 2), quote(3, 2, 2)]) == []


@pytest.mark.parametrize(
    "change", [{"seen_live": {("fo.quote", 0, 2)}}, {"aborted": {("bars.1m", 0, 0)}}], ids=["live", "later"]
)
def test_an_aborted_record_that_reached_a_subscriber(change):
    assert_only(findings(**change), Kind.ABORTED, "was aborted")


def test_a_record_that_a_subscriber_saw_and_kafka_then_lost():
    assert_only(findings(seen_live={("fo.quote", 0, 9)}), Kind.LOST, "is gone")


def test_a_decoded_record_unlike_the_clean_runs():
    clean = Output([*QUOTES[:2], quote(3, 3, 2, gaps=1)], BARS)
    assert_only(findings(clean=clean), Kind.WRONG, "gaps None, not 1")


def test_a_gap_reported_twice():
    gap = Record("gap", 0, 0, "fo", {"raw_offset": 2, "first": 4})
    found = findings(output=Output([*QUOTES, gap, gap], BARS), clean=Output([*QUOTES, gap], BARS))
    assert_only(found, Kind.WRONG, "not in the clean run")


def test_an_older_bar_left_as_the_last():
    assert_only(findings(output=Output(QUOTES, [*BARS, bar(4, 5, 1)])), Kind.WRONG, "volume 5, not 9")


def test_a_bar_that_only_one_run_has():
    deleted = Output(QUOTES, [*BARS, BARS[0]._replace(offset=4, fields=None)])
    assert_only(findings(output=deleted), Kind.LOST, "only in the clean run")
    assert_only(findings(clean=deleted), Kind.WRONG, "not in the clean run")
