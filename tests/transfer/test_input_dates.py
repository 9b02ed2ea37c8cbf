"""Which trade date an input is loaded under, and when its stamps refuse the one that it is given."""

import gzip
import struct
from datetime import date, timedelta

import pytest

from nsebus.base.errors import SetupError
from nsebus.base.settings import Source
from nsebus.base.times import EPOCH_1980
from nsebus.cli import ingest
from nsebus.codec.encoding import encode_row
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.feeds import fo, stockwise
from nsebus.simulator.days.corporate import corporate_day
from nsebus.transfer.inputs.reader import InputReader
from tests.support.feeds import DAY, OPEN, quote

NEXT, BEFORE = DAY + timedelta(1), DAY - timedelta(1)
WILD = 4000


def quotes(numbers, days_later=0):
    return [quote(number, second=86_400 * days_later + number) for number in numbers]


def unstamped(number, code="FO"):
    return BIG_ENDIAN.pack_message(fo.code(code), number, b"N", checked=False)


def capture(*messages):
    return b"".join(BIG_ENDIAN.pack_batch([message], compress=False) for message in messages)


def mkt(days_later=0, records=1, epoch=0):
    stamp = int((OPEN + timedelta(days_later)).timestamp()) - epoch
    return (struct.pack("<HIH", 5, stamp, 96) + bytes(88)) * records


def sheet(*days_later):
    rows = ({"symbol": "TCS", "ts_event": OPEN + timedelta(days)} for days in days_later)
    return b"".join(encode_row("CN", stockwise.MESSAGES["CN"], row) + b"\r\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def run(files, feed="fo", day=None, **options):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(content)
        reader = InputReader([tmp_path], Source(feed=feed), day, 1 << 20, run.notices.append, **options)
        return reader, [raw.receipt.trade_date for raw in reader.raws()]

    run.notices = []
    return run


@pytest.mark.parametrize("length", [1, 3, 700])
def test_a_capture_is_split_where_its_numbering_restarts_under_a_new_date(read, length):
    def day(days_later):
        return [unstamped(1), *quotes(range(2, length + 2), days_later), unstamped(length + 2, "FC")]

    _, dates = read({"c": capture(*day(0), *day(1), *day(1), *day(3))})
    size = length + 2
    assert dates == [DAY] * size + [NEXT] * 2 * size + [DAY + timedelta(3)] * size
    assert "2024-11-11 and 2024-11-12 and 2024-11-14" in read.notices[0]


@pytest.mark.parametrize("given", [None, DAY])
@pytest.mark.parametrize(
    "messages",
    [
        [*quotes([1], -1), *quotes([2])],
        [*quotes(range(1, 300), -1), *quotes(range(300, 900))],
        [*quotes([1], WILD), *quotes([2])],
        [*quotes([1, 3, 4, 5]), *quotes([2], WILD)],
        [*quotes([1, 2, 3], -1) * 2, *quotes(range(4, 12))],
    ],
    ids=["a stale quote", "many stale quotes", "a wild stamp", "a wild fill", "stale on two groups"],
)
def test_a_few_odd_stamps_do_not_change_a_captures_date(read, messages, given):
    reader, dates = read({"c": capture(*messages)}, day=given)
    assert (set(dates), reader.wrong_date) == ({DAY}, None)


def test_a_part_of_stale_quotes_goes_with_the_part_that_continues_it(read):
    _, dates = read({"1": capture(*quotes([1, 2], -1)), "2": capture(*quotes([3, 4, 5]))})
    assert set(dates) == {DAY}


def test_a_master_in_a_file_of_its_own_goes_with_the_day_that_follows(read):
    parts = [quotes([1, 2]), [unstamped(1)], quotes([5, 6], 1), [unstamped(9, "FC")]]
    _, dates = read({str(n): capture(*part) for n, part in enumerate(parts)})
    assert dates == [DAY] * 2 + [NEXT] * 4


@pytest.mark.parametrize("given", [NEXT, date(2034, 11, 11), date(2042, 11, 11), date(2014, 11, 11)])
@pytest.mark.parametrize(
    ("feed", "name", "content"),
    [
        ("fo", "c", capture(*quotes([1, 2]))),
        ("snapshot", "1.mkt.gz", gzip.compress(mkt())),
        ("stockwise", "saved.csv", sheet(0, 0, 1)),
    ],
    ids=["fo", "snapshot", "stockwise"],
)
def test_stamps_contradict_a_wrong_date_and_name_their_own(read, feed, name, content, given):
    reader, dates = read({name: content}, feed, given)
    assert f"stamped {DAY}, but --date is {given}" in reader.wrong_date
    assert set(dates) == {given}
    reader, dates = read({}, feed)
    assert (set(dates), reader.wrong_date) == ({DAY}, None)


@pytest.mark.parametrize(
    ("feed", "name", "content"),
    [
        ("snapshot", "November122024/1.mkt", mkt(epoch=EPOCH_1980)),
        ("stockwise", "U_12112024_100000.csv", sheet(0)),
    ],
    ids=["snapshot", "stockwise"],
)
def test_stamps_contradict_a_name_and_date_corrects_it(read, feed, name, content):
    reader, _ = read({name: content}, feed)
    assert f"stamped {DAY}, but named for {NEXT}; give --date {DAY}" in reader.wrong_date
    reader, dates = read({}, feed, DAY)
    assert (dates, reader.wrong_date) == ([DAY], None)


def test_a_days_files_are_judged_together(read):
    reader, dates = read({"November112024/1.mkt": mkt(-1), "November112024/2.mkt": mkt(0, 2)}, "snapshot")
    assert (dates, reader.wrong_date) == ([DAY, DAY], None)
    assert f"1.mkt is stamped {BEFORE}" in read.notices[0]


def test_a_misnamed_folders_master_and_empty_files_move_with_it(read):
    files = {"Securities.dat": b"", "1.ca1": b"", "1.mkt": mkt()}
    _, dates = read({f"November122024/{name}": content for name, content in files.items()}, "snapshot", DAY)
    assert dates == [DAY] * 3


def test_a_forced_date_holds_for_every_day_in_a_capture(read):
    content = capture(*quotes(range(1, 9)), *quotes([1, 2], 1))
    assert set(read({"c": content}, day=DAY)[1]) == {DAY, NEXT}
    assert set(read({}, day=DAY, force_date=True)[1]) == {DAY}


@pytest.mark.parametrize(
    ("feed", "name"), [("corporate-v1", "c"), ("fo", "c"), ("snapshot", "Securities.dat")]
)
def test_ingest_refuses_input_that_nothing_dates(tmp_path, feed, name):
    contents = {
        "corporate-v1": b"".join(batch.data for batch in corporate_day("corporate-v1", DAY).batches[:3]),
        "fo": capture(unstamped(1)),
        "snapshot": b"",
    }
    (tmp_path / name).write_bytes(contents[feed])
    with pytest.raises(SetupError, match="give --date"):
        ingest.command([tmp_path], feed)
    assert not InputReader([tmp_path], Source(feed=feed), DAY, 1 << 20, print).is_undated
