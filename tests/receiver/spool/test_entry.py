import zlib

import pytest

from nsebus.receiver.spool.segment import HEAD, MARK, unpack_entry


@pytest.mark.parametrize("body", [b"\1", bytes(4), b"\xff\xff\xff\xf5 too few sizes"])
def test_a_body_that_passes_its_checksum_and_makes_no_sense_is_damage(body):
    assert unpack_entry(HEAD.pack(MARK, len(body), zlib.crc32(body, 24)), body, 24) is None
