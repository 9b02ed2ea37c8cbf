import pytest

from nsebus.base.clock import DAY as A_DAY
from nsebus.base.clock import SECOND
from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings
from nsebus.bus.raw import Raw, Receipt, file_records
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.feeds import fo
from nsebus.feeds.catalogue import SPECS
from nsebus.transfer.replay.masters import masters_in
from nsebus.transfer.replay.pace import paced
from nsebus.transfer.replay.run import target_settings
from tests.support.records import DAY


def test_pacing_follows_the_times_of_receipt_and_passes_over_masters_and_nights():
    clock = [100.0]

    def sleep(seconds):
        clock[0] += seconds

    times = [-60 * SECOND, 0, 10 * SECOND, 9 * SECOND, 30 * SECOND, A_DAY, A_DAY + 5 * SECOND]
    raws = [Raw(Receipt("fo", DAY, at, "test"), b"", offset) for offset, at in enumerate(times)]
    sent = [clock[0] - 100 for _ in paced(raws, 10, 1, sleep, lambda: clock[0])]
    assert sent == pytest.approx([0, 0, 1, 1, 3, 3, 3.5])


def test_only_the_masters_are_taken_from_mixed_batches_and_files():
    contract, quote = (BIG_ENDIAN.pack_message(fo.code(code), 1, b"\rFT NIFTY") for code in ("FT", "FN"))
    batches = [BIG_ENDIAN.pack_batch([quote]), b"\0\0\2\0\1xx" + BIG_ENDIAN.pack_batch([quote, contract])]
    [kept] = masters_in(SPECS["fo"], (Raw(Receipt("fo", DAY, 1, "test"), batch) for batch in batches), 1000)
    assert BIG_ENDIAN.payload(kept.data) == contract
    rows = 'CT,1,A\r\nCN,CT,2\r\n"ct";3;B'.encode("utf-16")
    [kept] = masters_in(
        SPECS["stockwise"], file_records(Receipt("stockwise", DAY, 1, "test"), "a.csv", rows), 1000
    )
    assert kept.data == b'CT,1,A\n"ct";3;B'


@pytest.mark.parametrize("prefix", ["nse", "nse.", "nse.raw", "nse.raw.x", "", "a/b"])
def test_a_prefix_that_would_touch_the_live_topics_or_is_no_name_is_refused(prefix):
    with pytest.raises(SetupError):
        target_settings(Settings(), prefix, None)
