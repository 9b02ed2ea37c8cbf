from datetime import date, timedelta
from decimal import Decimal

import pytest

from nsebus.codec.encoding import encode
from nsebus.codec.frames import BIG_ENDIAN, LITTLE_ENDIAN
from nsebus.feeds import corporate, corporate_v2, fo
from tests.support.feeds import DAY, Decoded, batch, quote, raw


def resized(number, change):
    data = BIG_ENDIAN.message_at(quote(number), 0).data
    return BIG_ENDIAN.pack_message(fo.code("FN"), number, (data + b"new")[: len(data) + change])


def corporate_batch(code, number, layout, feed="corporate-v1", origin="a", **record):
    return batch(LITTLE_ENDIAN.pack_message(code, number, encode(layout, record)), feed=feed, origin=origin)


@pytest.mark.parametrize(
    ("strike", "name"), [("24000", "24000CE"), ("82.5", "82.5CE"), ("100.25", "100.25CE")]
)
def test_an_option_has_its_traders_name(strike, name):
    option = quote(
        1, instrument_type="OPTIDX", symbol="NIFTY", strike_price=Decimal(strike), option_type="CE"
    )
    assert Decoded([batch(option)]).of("fo.quote", "instrument") == [f"NIFTY28NOV24{name}"]


def test_numbers_before_the_first_seen_are_a_gap_that_a_second_receiver_fills():
    decoded = Decoded([batch(quote(3)), batch(quote(1), quote(2), quote(3), quote(4), origin="b")])
    assert decoded.gaps == [("OPEN", 1, 2), ("FILLED", 1, 1), ("FILLED", 2, 2)]
    assert decoded.of("fo.quote", "sequence", "late", "gaps") == [
        (3, False, 1),
        (1, True, 1),
        (2, True, 1),
        (4, False, 1),
    ]
    assert decoded.tally["set aside", "repeat"] == 1


def test_each_day_counts_from_1_over_midnight_and_a_weekend():
    days = [date(2024, 11, 7), date(2024, 11, 8), date(2024, 11, 11)]
    decoded = Decoded(batch(*map(quote, range(1, 30)), day=day) for day in days)
    assert decoded.of("fo.quote", "trade_date") == [day for day in days for _ in range(29)]
    assert not decoded.gaps


def test_a_restart_within_the_day_is_not_taken_for_repeats():
    first, second = ([quote(n, second=start + n) for n in range(1, 40)] for start in (0, 100))
    decoded = Decoded([batch(*first), batch(*second), batch(*first, *second, origin="ingest")])
    assert decoded.of("fo.quote", "sequence") == 2 * list(range(1, 40))


def test_an_old_date_still_knows_its_numbers_after_many_newer():
    first = [batch(quote(1), quote(3)), *(batch(quote(1), day=DAY + timedelta(n)) for n in range(1, 30))]
    decoded = Decoded([*first, batch(quote(1), quote(2), quote(3))])
    assert decoded.of("fo.quote", "trade_date", "sequence", "late")[31:] == [(DAY, 2, True)]
    assert decoded.reasons == []


def test_a_longer_message_names_the_setting_that_decodes_it():
    raws = [batch(resized(1, +3), quote(2))]
    decoded = Decoded(raws)
    assert "sources.fo.decode_longer" in decoded.of("dead-letter", "explanation")[0] and not decoded.gaps
    assert Decoded(raws, decode_longer=True).of("fo.quote", "sequence") == [1, 2]


def test_a_shorter_message_leaves_its_number_missing():
    decoded = Decoded([batch(resized(1, -1), quote(2))], decode_longer=True)
    assert (decoded.reasons, decoded.gaps) == (["TRUNCATED"], [("OPEN", 1, 1)])


def test_a_wrong_checksum_can_be_a_warning():
    raws = [batch(quote(1)[:-3] + b"??\r")]
    assert Decoded(raws).reasons == ["CHECKSUM"]
    warned = Decoded(raws, checksum="warn")
    assert warned.of("fo.quote", "sequence") == [1] and warned.tally["checksum warning", ""] == 1


def test_test_symbols_are_counted_and_left_out():
    raws = [batch(quote(1, symbol="011NSETEST"), quote(2))]
    decoded = Decoded(raws)
    assert decoded.of("fo.quote", "sequence") == [2] and decoded.tally["set aside", "test"] == 1
    assert Decoded(raws, keep_test_symbols=True).of("fo.quote", "sequence") == [1, 2]


def test_a_count_is_published_beside_what_came_since_the_last():
    def count(number):
        return BIG_ENDIAN.pack_message(fo.code("FZ"), number, b"FN        30", checked=False)

    decoded = Decoded([batch(*map(quote, range(1, 30)), quote(29), count(31), count(32))])
    assert decoded.of("fo.message-count", "announced", "received") == [(30, 29), (30, 0)]


def test_a_datagram_may_hold_several_batches_and_junk():
    decoded = Decoded([raw(batch(quote(1)).data + batch(quote(2)).data + b"junk!")])
    assert (decoded.of("fo.quote", "sequence"), decoded.reasons) == ([1, 2], ["BAD_FRAME"])


@pytest.mark.parametrize("setting", ["results", "announcements"])
@pytest.mark.parametrize(
    "numbers", [(1, 2, 3, 1, 2), (1, 2, 1, 3, 4)], ids=["with results", "with announcements"]
)
def test_no_choice_of_segment_stream_loses_a_message(setting, numbers):
    kinds = (
        [(1004, corporate.V1_ANNOUNCEMENT)] * 2 + [(1005, corporate.RESULT)] + [(1006, corporate.SEGMENT)] * 2
    )
    raws = [
        corporate_batch(code, number, layout) for (code, layout), number in zip(kinds, numbers, strict=True)
    ]
    decoded = Decoded(raws * 2, segment_stream=setting)
    published = [topic for topic, _ in decoded.records if topic != "gap"]
    assert published == [layout.topic for _, layout in kinds]


def test_two_groups_give_one_end_of_feed():
    ends = [corporate_batch(77, 0, corporate.END_OF_FEED, "corporate-v2")] * 2
    assert [topic for topic, _ in Decoded(ends).records] == ["corporate.end-of-feed"]


def test_an_unnamed_code_names_its_setting_and_a_pan_is_masked():
    raws = [corporate_batch(2001, 1, corporate_v2.MESSAGES["public"], "corporate-v2", pan="ZZZZZ0000Z")]
    explanation = Decoded(raws).of("dead-letter", "explanation")[0]
    assert "2001" in explanation and "[sources.corporate-v2.codes]" in explanation
    assert Decoded(raws, codes={"public": 2001}).of("corporate.v2.public", "pan") == ["**********"]
    assert Decoded(raws, codes={"public": 2001}, keep_pan=True).of("corporate.v2.public", "pan") == [
        "ZZZZZ0000Z"
    ]


def test_another_feed_on_a_sources_topic_is_a_dead_letter():
    stranger = corporate_batch(1004, 1, corporate.V1_ANNOUNCEMENT)
    assert Decoded([batch(quote(1)), stranger]).reasons == ["WRONG_FEED"]
