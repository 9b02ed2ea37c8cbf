"""Input that is plainly not its format costs one dead letter, and the records beside it are published."""

import struct
import tracemalloc

import pytest

from nsebus.base.settings import Source
from nsebus.codec.captures import Splitter
from nsebus.codec.frames import BIG_ENDIAN, Framing
from nsebus.codec.stamps import row_stamps
from tests.decoder.test_snapshot import BHAVCOPY, master, mkt
from tests.decoder.test_stockwise import ORIGINAL, decode
from tests.support.feeds import Decoded, batch, file, quote, raw

MANY = 100_000


@pytest.mark.parametrize(
    "line", ["x,y\n", "CN,x\n", "AB,1,2\n", "TCS,EQ,1,2,3,4,5,6,7,8,9,10\n", "Some prose.\n"]
)
def test_a_stock_wise_file(line):
    decoded = decode("PO,N\n" + line * MANY + ORIGINAL + line * MANY)
    assert decoded.of("dead-letter", "reason", "line") == [("BAD_FRAME", 2)]
    assert "this is no Stock Wise file" in decoded.of("dead-letter", "explanation")[0]
    assert decoded.of("stockwise.quote", "symbol") == ["M&M"]
    assert decoded.of("stockwise.market-status", "status") == ["PRE_OPEN", "OPEN"]


def test_rows_that_a_setting_could_mend_keep_a_letter_each():
    row = ORIGINAL.splitlines(keepends=True)[0]
    assert decode(row.replace("CN", "XN") * 300 + ",,,\n\n" * MANY).reasons == ["UNKNOWN_CODE"] * 300


def test_a_bhavcopy():
    decoded = Decoded(file("CMBhavcopy_11112024.txt", f"{'x y' * 40}\n".encode() * MANY + BHAVCOPY.encode()))
    assert decoded.reasons == ["BAD_FRAME"]
    assert decoded.of("snapshot.eod", "symbol") == ["M&M"]


@pytest.mark.parametrize("junk", [struct.pack("<HIH", 5, 0, 8), struct.pack("<HIH32x", 30_000, 0, 40)])
def test_a_snapshot_file(junk):
    decoded = Decoded([*master("TCS"), *file("1.mkt", mkt() + junk * MANY)])
    assert decoded.reasons == ["TRUNCATED"]
    assert decoded.of("snapshot.quote", "instrument") == ["TCS-EQ"]


@pytest.mark.parametrize("fill", [b"\0", b"\1", b"0", b"\0\1"])
def test_filling_after_a_capture_is_not_searched_byte_by_byte(fill, monkeypatch):
    sizes = []
    batch_size = Framing.batch_size
    monkeypatch.setattr(Framing, "batch_size", lambda *given: sizes.append(0) or batch_size(*given))
    splitter = Splitter(BIG_ENDIAN)
    pieces = [*splitter.feed(batch(quote(1)).data + fill * (1 << 20)), *splitter.finish()]
    decoded = Decoded(map(raw, pieces))
    assert decoded.of("fo.quote", "sequence") == [1]
    assert len(decoded.reasons) <= 2 * len(pieces) < 100
    assert len(sizes) < 1000


def test_dating_a_file_takes_no_memory_for_each_line():
    text = "PO,N\n" + "x,y\n" * 10 * MANY
    tracemalloc.start()
    row_stamps(Source(feed="stockwise"), text)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < len(text)
