"""A datagram's size field may count the header, or be the size before compression."""

import pytest

from nsebus.codec.captures import Splitter
from nsebus.codec.encoding import encode
from nsebus.codec.frames import LITTLE_ENDIAN, framing_of
from nsebus.feeds import corporate
from tests.support.feeds import Decoded, quote, raw
from tests.support.packets import datagram_frames, pcap_of


def announcement(number):
    return LITTLE_ENDIAN.pack_message(1004, number, encode(corporate.ANNOUNCEMENT, {"symbol": f"S{number}"}))


def datagram(feed, messages, compress, inflated, header):
    framing = framing_of(feed)
    batch = framing.pack_batch(messages, compress=compress)
    size = (sum(map(len, messages)) if inflated else len(batch) - 5) + header
    return batch[:1] + size.to_bytes(2, "big" if feed == "fo" else "little") + batch[3:]


def day(feed, *spelling):
    make = quote if feed == "fo" else announcement
    heartbeat = framing_of(feed).pack_message(0x4648 if feed == "fo" else 1015, 0)  # it grows when compressed
    return [datagram(feed, each, *spelling) for each in ([make(1), make(2)], [heartbeat], [make(3)])]


spellings = pytest.mark.parametrize(
    "spelling", [(True, True, 0), (True, True, 5), (True, False, 5), (False, False, 5)], ids=str
)


@spellings
@pytest.mark.parametrize("feed", ["corporate-v2", "fo"])
def test_its_own_end_decides(feed, spelling):
    datagrams = day(feed, *spelling)
    decoded = Decoded(raw(each, feed=feed) for each in datagrams)
    assert [record.get("sequence") for _, record in decoded.records] == [1, 2, 3]
    assert not decoded.reasons

    splitter = Splitter(framing_of(feed))
    assert [*splitter.feed(b"".join(datagrams)), *splitter.finish()] == datagrams


@pytest.mark.parametrize(("compress", "lost"), [(True, 1), (False, 1), (False, len(announcement(2)))])
def test_one_that_is_cut_short_is_still_truncated(compress, lost):
    whole = LITTLE_ENDIAN.pack_batch([announcement(1), announcement(2)], compress=compress)
    assert Decoded([raw(whole[:-lost], feed="corporate-v2")]).reasons == ["TRUNCATED"]


def test_a_capture_of_them_takes_its_date_from_its_stamps(nsebus, tmp_path):
    (tmp_path / "day.bin").write_bytes(b"".join(day("fo", True, True, 0)))
    records = nsebus.records("inspect", "day.bin", "--feed", "fo")
    assert [record["trade_date"] for record in records] == ["2024-11-11"] * 3


def test_a_packet_capture_of_them_is_read(nsebus, tmp_path):
    frames = [frame for each in day("corporate-v2", True, True, 0) for frame in datagram_frames(each)]
    (tmp_path / "day.pcap").write_bytes(pcap_of(frames))
    records = nsebus.records("inspect", "day.pcap", "--feed", "corporate-v2")
    assert [record["symbol"] for record in records] == ["S1", "S2", "S3"]
