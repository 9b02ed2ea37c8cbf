from datetime import date, datetime

import pytest

from nsebus.base.clock import IST
from nsebus.codec.frames import LITTLE_ENDIAN
from tests.support.feeds import Decoded, batch


def decode(feed, written):
    data = b"INFY".ljust(2124, b"\0") + written.ljust(13, b"\0") + bytes(100 * (feed == "corporate-v2"))
    return Decoded([batch(LITTLE_ENDIAN.pack_message(1004, 1, data), feed=feed)])


@pytest.mark.parametrize("feed", ["corporate-v1", "corporate-v2"])
@pytest.mark.parametrize(
    ("written", "day", "moment"),
    [
        (b"051120240030", date(2024, 11, 5), datetime(2024, 11, 5, 0, 30, tzinfo=IST)),
        (b"05-NOV-2024", date(2024, 11, 5), None),
        (b"05112024", date(2024, 11, 5), None),
        (b"000000000000", None, None),
    ],
)
def test_it_has_a_time_only_if_its_date_gives_one(feed, written, day, moment):
    assert decode(feed, written).of("corporate.announcement", "announced_on", "ts_event") == [(day, moment)]


@pytest.mark.parametrize("written", [b"202411051030", b"051120242560", b"20241105"])
def test_digits_in_another_order_are_not_guessed_at(written):
    assert decode("corporate-v1", written).reasons == ["BAD_FIELD"]
