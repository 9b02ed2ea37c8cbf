"""Each kind of finding, from one change to evidence that is otherwise sound."""

from dataclasses import replace

import pytest

from chaos.checker import FORGED_VOLUME, Evidence, Frame, Input, Kind, Output, Record, check

A1, A2, B1 = Frame("a", 10, b"one"), Frame("a", 20, b"two"), Frame("b", 11, b"one")


def decoded(topic, offset, number, raw_offset, key="X", source="fo", **fields):
    return Record(
        topic, 0, offset, key, {"source": source, "sequence": number, "raw_offset": raw_offset, **fields}
    )


def quote(*arguments, **fields):
    return decoded("fo.quote", *arguments, **fields)


def letter(*arguments, stream="fo", **fields):
    return decoded("dead-letter", *arguments, stream=stream, **fields)


def bar(offset, volume, version, **fields):
    return Record(
        "bars.1m", 0, offset, "X|09:15", {"source": "fo", "volume": volume, "version": version, **fields}
    )


def numbers(stream, *each):
    return [(stream, number) for number in each]


QUOTES = [quote(0, 1, 0), quote(1, 2, 0), quote(3, 3, 2)]
BARS = [bar(0, 5, 1), bar(2, 9, 3)]
FO = Input(
    numbers={b"one": numbers("fo", 1, 2), b"two": numbers("fo", 3), b"never spooled": numbers("fo", 4, 5)},
    held=[("a", b"two")],
    spooled=[A1, A2, B1],
    raw=dict(enumerate([A1, B1, A2])),
)
SOUND = Evidence(
    inputs={"fo": FO},
    output=Output(QUOTES, BARS),
    clean_run=Output(QUOTES, [bar(0, 9, 2)]),
    seen_live={("fo.quote", 0, 1)},
    committed={record.place for record in (*QUOTES, *BARS)},
    aborted={("fo.quote", 0, 2)},
)


def findings(**changes):
    return check(replace(SOUND, **changes))


def with_raw(*frames):
    return findings(inputs={"fo": replace(FO, raw=dict(enumerate(frames)))})


def alike(records, **inputs):
    """The clean run shares the fault, so comparing with it shows nothing."""
    output = Output(records, BARS)
    return findings(inputs=inputs or SOUND.inputs, output=output, clean_run=output)


def assert_only(found, kind, words):
    assert [(finding.kind, words in finding.detail) for finding in found] == [(kind, True)], found


def test_sound_evidence_has_no_finding():
    assert findings() == []


def test_a_spool_may_be_sent_twice():
    assert with_raw(A1, B1, A2, A1, A2) == []


def test_a_spooled_frame_is_lost_even_if_the_other_receiver_sent_the_same_bytes():
    assert_only(with_raw(A1, A2), Kind.LOST, "b spooled at 11")


def test_a_batch_dropped_on_a_full_disk():
    assert_only(findings(inputs={"fo": replace(FO, held=[("b", b"two")])}), Kind.LOST, "full disk")


def test_a_spool_sent_out_of_order():
    assert_only(with_raw(A2, B1, A1), Kind.REORDERED, "a spooled at 20")


def test_a_spooled_message_that_was_never_decoded():
    assert_only(alike(QUOTES[:2]), Kind.LOST, "fo message 3")


def test_a_dead_letter_accounts_for_its_message():
    assert alike([*QUOTES[:2], letter(0, 3, 2)]) == []


def test_another_sources_message_accounts_for_nothing():
    assert_only(
        alike([*QUOTES[:2], quote(3, 3, 2, source="other")], fo=FO, other=Input()), Kind.LOST, "message 3"
    )


CORPORATE = Input(numbers={b"one": numbers("announcements", 1), b"two": numbers("results", 1, 2)})
NEWS = [
    decoded(f"corporate.{topic}", 0, number, 0, source="news")
    for topic, number in (("announcement", 1), ("result", 1), ("segment", 2))
]


def test_each_corporate_stream_has_its_own_numbers():
    news = replace(CORPORATE, spooled=[A1, A2], raw={0: A1, 1: A2})
    assert alike(NEWS, news=news) == []
    assert_only(alike(NEWS[1:], news=news), Kind.LOST, "announcements message 1")


@pytest.mark.parametrize("instead", [[], [letter(0, 2, 0, stream="results", source="news")]])
def test_what_can_be_sent_again_is_lost_though_it_was_never_spooled(instead):
    news = replace(CORPORATE, recoverable=[b"one", b"two"])
    assert alike(NEWS, news=news) == []
    assert_only(
        alike(NEWS[:2] + instead, news=news), Kind.LOST, "results message 2 could have been sent again"
    )


FILES = Input(records={b"one": 2, b"dropped": 7}, recoverable=[b"one", b"damaged"], raw={0: A1, 1: B1})


def rows(*raw_offsets):
    return [decoded("stockwise.quote", at, None, raw, source="files") for at, raw in enumerate(raw_offsets)]


def test_a_file_on_the_server_gives_each_of_its_records_once():
    assert alike(rows(0, 0), files=FILES) == []
    assert_only(alike(rows(0), files=FILES), Kind.LOST, "1 records of 2")
    assert_only(alike(rows(0, 0, 1, 1), files=FILES), Kind.DOUBLED, "4 records of 2")
    assert_only(alike([], files=replace(FILES, raw={})), Kind.LOST, "0 records of 2")


def test_a_snapshot_files_records_share_its_number():
    records = [decoded("snapshot.quote", at, 7, 0, key, source="files") for at, key in enumerate("XY")]
    assert alike(records, files=FILES) == []


def test_a_message_decoded_twice():
    assert_only(alike([*QUOTES, quote(4, 3, 2)]), Kind.DOUBLED, "message 3")


def test_each_raw_copy_of_a_damaged_message_is_one_dead_letter():
    letters = [letter(at, 4, 7 + at) for at in (0, 1)]
    assert alike([*QUOTES, *letters]) == []
    assert_only(alike([*QUOTES, *letters, letters[1]]), Kind.DOUBLED, "message 4")


def test_a_number_may_come_again_on_another_trade_date():
    assert alike([*QUOTES, quote(4, 3, 7, trade_date="the next")]) == []


@pytest.mark.parametrize("order", [(0, 2, 1), (1, 0, 2)], ids=["across batches", "within a batch"])
def test_an_instruments_messages_out_of_order(order):
    assert_only(alike([QUOTES[at] for at in order]), Kind.REORDERED, "X at fo.quote[0]")


def test_a_repair_publishes_under_one_raw_offset_in_the_order_received():
    afresh = [quote(0, 3, 9), quote(1, 1, 9), quote(3, 2, 9)]
    assert_only(alike(afresh), Kind.REORDERED, "fo.quote[0]@1")
    assert alike([*afresh, decoded("repairs", 0, None, 9)]) == []


def test_a_late_fill_is_in_order():
    assert alike([quote(0, 3, 0), quote(1, 1, 2), quote(3, 2, 2)]) == []


@pytest.mark.parametrize(
    "change", [{"seen_live": {("fo.quote", 0, 2)}}, {"aborted": {("bars.1m", 0, 0)}}], ids=["live", "later"]
)
def test_an_aborted_record_that_reached_a_subscriber(change):
    assert_only(findings(**change), Kind.WRONG, "was aborted")


def test_a_bar_that_showed_an_aborted_quote_until_it_was_rebuilt():
    assert findings(largest_bar=BARS[1]) == []
    assert_only(findings(largest_bar=bar(1, FORGED_VOLUME - 9, 2)), Kind.WRONG, "was aborted")


def test_a_record_that_a_subscriber_saw_and_kafka_then_lost():
    assert_only(findings(seen_live={("fo.quote", 0, 9)}), Kind.LOST, "is gone")


def test_a_decoded_record_unlike_the_clean_runs():
    clean = Output([*QUOTES[:2], quote(3, 3, 2, gaps=1)], BARS)
    assert_only(findings(clean_run=clean), Kind.WRONG, "gaps None, not 1")


def test_a_gap_reported_twice():
    gap = decoded("gap", 0, None, 2, first=4)
    found = findings(output=Output([*QUOTES, gap, gap], BARS), clean_run=Output([*QUOTES, gap], BARS))
    assert_only(found, Kind.WRONG, "not in the clean run")


def test_an_older_bar_left_as_the_last():
    assert_only(findings(output=Output(QUOTES, [*BARS, bar(4, 5, 1)])), Kind.WRONG, "volume 5, not 9")


def test_a_bar_that_only_one_run_has():
    deleted = Output(QUOTES, [*BARS, BARS[0]._replace(offset=4, fields=None)])
    assert_only(findings(output=deleted), Kind.LOST, "only in the clean run")
    assert_only(findings(clean_run=deleted), Kind.WRONG, "not in the clean run")


WRONG_DAY = [quote(0, 1, 0, trade_date="D"), quote(1, 2, 0, trade_date="D")]
RETRACTION = decoded("retractions", 0, None, 1, trade_date="D")
RIGHT_DAY = [quote(2, 1, 2, trade_date="D")]


def after_repair(records, bars):
    clean = Output([quote(0, 1, 0, trade_date="D")], [bar(0, 9, 1, partial=False, late=False)])
    return check(Evidence(output=Output(records, bars), repaired={"fo"}, clean_load=clean))


def test_a_repaired_day_may_differ_in_how_it_arrived():
    assert after_repair([*WRONG_DAY, RETRACTION, *RIGHT_DAY], [bar(0, 9, 7, partial=False, late=True)]) == []


def test_a_bar_that_was_not_mended():
    assert_only(after_repair(RIGHT_DAY, [bar(0, 9, 7, partial=True)]), Kind.WRONG, "partial True, not False")


def test_a_bar_left_over_from_a_wrong_day():
    bars = [bar(0, 9, 7, partial=False), bar(1, 4, 1)._replace(key="Y|09:15")]
    assert_only(after_repair(RIGHT_DAY, bars), Kind.WRONG, "Y|09:15 is not in the clean load")


def test_a_wrong_day_that_was_not_retracted():
    found = after_repair([*WRONG_DAY, *RIGHT_DAY], [bar(0, 9, 7, partial=False)])
    assert [finding.kind for finding in found] == [Kind.DOUBLED] * 2  # its number, and the day's count


def test_a_right_day_that_was_taken_for_a_repeat():
    found = after_repair([*WRONG_DAY, RETRACTION], [bar(0, 9, 7, partial=False)])
    assert_only(found, Kind.LOST, "has 0 records, and 1 in the clean load")
