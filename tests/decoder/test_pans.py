"""No dead letter shows a shareholder's PAN."""

import re

import pytest

from nsebus.codec.frames import LITTLE_ENDIAN
from nsebus.feeds.corporate_v2 import SPEC
from tests.support.feeds import Decoded, batch, raw

PAN = b"AQXPK7315Z"
PROMOTER = SPEC.messages["promoter"]
PLACE = PROMOTER.span("pan").start


def message(pan=PAN, *, at=PLACE, size=PROMOTER.size):
    return LITTLE_ENDIAN.pack_message(1009, 1, (b"ACME".ljust(at, b"\0") + pan).ljust(size, b"\0"))


def compressed():
    return LITTLE_ENDIAN.pack_batch([message()])


BATCHES = {
    "a code that is not named": compressed(),
    "a wrong checksum": LITTLE_ENDIAN.pack_batch([message().replace(b"ACME", b"ACNE")]),
    "a damaged PAN": LITTLE_ENDIAN.pack_batch([message(b"AQXPK7\xff15Z")]),
    "a PAN that has moved": LITTLE_ENDIAN.pack_batch([message(PAN.lower(), at=500, size=700)]),
    "a message that is cut in its PAN": LITTLE_ENDIAN.pack_batch([message()[:395]], compress=False),
    "a cut block": compressed()[:-4],
    "a block with a wrong flag": b"\x07" + compressed()[1:].replace(b"7315", b"\x007315"),
}


@pytest.mark.parametrize("data", BATCHES.values(), ids=BATCHES)
@pytest.mark.parametrize("keep_pan", [False, True])
def test_no_part_of_it_is_in_the_data(data, keep_pan):
    (shown,) = Decoded([raw(data, feed="corporate-v2")], keep_pan=keep_pan).of("dead-letter", "data")
    assert not re.search(rb"(?i)AQXPK|7315", shown)


def test_the_rest_of_a_message_is_shown():
    (shown,) = Decoded([batch(message(), feed="corporate-v2")]).of("dead-letter", "data")
    assert b"ACME" in shown
    assert len(shown) == len(message())


def test_an_explanation_does_not_quote_it():
    slipped = message(at=PROMOTER.span("as_on_date").start)
    decoded = Decoded([batch(slipped, feed="corporate-v2")], codes={"promoter": 1009})
    (explanation,) = decoded.of("dead-letter", "explanation")
    assert "as_on_date '**********'" in explanation
