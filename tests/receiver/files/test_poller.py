"""The rules for files, on a watched folder."""

import errno
import os
from datetime import date, time, timedelta

import pytest

from nsebus.base.clock import SECOND, ist_micros, to_datetime
from nsebus.base.errors import SetupError
from nsebus.codec.encoding import encode_row
from nsebus.feeds import snapshot, stockwise
from tests.receiver.support import FRIDAY, MONDAY, metric, packed, put

RECORD = snapshot.HEADER.pack(5, 0, 20) + bytes(12)
ROW = b"CN,RELIANCE,EQ,1250.50\n"
CSV = "V1_29112024_091500.csv"


@pytest.fixture
def inbox(tmp_path):
    (tmp_path / "inbox").mkdir()
    return tmp_path / "inbox"


@pytest.fixture
def watch(rig, inbox):
    def start(feed="snapshot", **more):
        return rig(feed, folder=inbox, poll_seconds=0.01, settle_seconds=100, unfinished_seconds=1000, **more)

    return start


def after(receiver, seconds):
    receiver.looks()
    receiver.clock.advance(seconds)
    receiver.looks()
    return receiver.files


@pytest.mark.parametrize(
    ("feed", "name", "later", "content"),
    [
        ("snapshot", "1.mkt.gz", "2.mkt.gz", packed(RECORD * 3)),
        ("snapshot", "1.mkt", "2.mkt.gz", RECORD * 3),
        ("snapshot", "Securities.dat", "1.ind.gz", RECORD * 3),
        ("stockwise", CSV, "V1_29112024_091600.csv.gz", ROW * 3),
    ],
    ids=["gzip", "plain", "master", "csv"],
)
def test_a_half_written_file_is_waited_for_and_so_is_its_place(watch, inbox, feed, name, later, content):
    put(inbox / name, content[:-5])
    put(inbox / later, packed(b"later"))
    receiver = watch(feed)
    assert after(receiver, 500) == []

    put(inbox / name, content)

    assert after(receiver, 101) == [(FRIDAY, name, content), (FRIDAY, later, packed(b"later"))]


def test_a_plain_file_must_stand_still_even_if_it_ends_with_a_record(watch, inbox):
    put(inbox / "1.mkt", RECORD)
    receiver = watch()
    assert after(receiver, 60) == []
    put(inbox / "1.mkt", RECORD * 2)

    assert after(receiver, 60) == []
    assert after(receiver, 60) == [(FRIDAY, "1.mkt", RECORD * 2)]


def test_an_empty_file_counts_once_its_writer_has_moved_on_and_holds_up_no_other_kind(watch, inbox):
    put(inbox / "November292024/1.ca1", b"")
    put(inbox / "November292024/2.mkt.gz", packed(RECORD))
    receiver = watch()
    after(receiver, 101)
    assert receiver.names == ["2.mkt.gz"]

    put(inbox / "November292024/2.ca1", b"")

    receiver.until(lambda: receiver.names == ["2.mkt.gz", "1.ca1"])


def test_an_abandoned_file_goes_out_as_it_is_and_again_if_it_is_finished(watch, inbox):
    whole = packed(RECORD)
    put(inbox / "1.mkt.gz", whole[:-5])
    receiver = watch()
    assert after(receiver, 1001) == [(FRIDAY, "1.mkt.gz", whole[:-5])]

    put(inbox / "1.mkt.gz", whole)

    receiver.until(lambda: receiver.frames == [whole[:-5], whole])


def test_a_file_that_grew_goes_out_whole_as_another_receiver_would_send_it(watch, inbox):
    put(inbox / CSV, ROW)
    receiver = watch("stockwise")
    after(receiver, 101)
    put(inbox / CSV, ROW + b"CN,TCS,EQ,4100.00\n")

    assert [content for *_, content in after(receiver, 101)] == [ROW, ROW + b"CN,TCS,EQ,4100.00\n"]


def test_neither_a_new_day_nor_a_restart_nor_another_copy_repeats_a_file(watch, inbox):
    put(inbox / "1.mkt.gz", packed(RECORD))
    put(inbox / "November012024/1.ind", RECORD)
    receiver = watch()
    published = after(receiver, 101)
    assert sorted(file[:2] for file in published) == [(date(2024, 11, 1), "1.ind"), (FRIDAY, "1.mkt.gz")]
    receiver.stop()

    put(inbox / "November012024/1.ind", RECORD[:-1] + b"x" + RECORD)
    receiver.clock.set(MONDAY, time(10))

    assert after(watch(clock=receiver.clock), 101) == published


def test_a_file_added_to_a_past_days_quiet_folder_is_found(watch, inbox):
    put(inbox / "November012024/1.mkt.gz", packed(RECORD))
    os.utime(inbox / "November012024", (0, 0))
    receiver = watch()
    after(receiver, 500)

    put(inbox / "November012024/2.mkt.gz", packed(RECORD))

    receiver.until(lambda: receiver.names == ["1.mkt.gz", "2.mkt.gz"])


def test_files_too_large_or_of_no_known_kind_are_passed_over(watch, inbox):
    skipped = metric("nsebus_set_aside_total", source="snapshot", kind="skipped_file")
    put(inbox / "1.mkt.gz", packed(os.urandom(2000)))
    put(inbox / "1.oi.gz", packed(RECORD))
    put(inbox / CSV, ROW)
    os.mkfifo(inbox / "2.mkt")
    put(inbox / "3.mkt.gz", packed(RECORD))
    receiver = watch(settings={"decoder": {"max_file_bytes": 1000}})

    assert after(receiver, 1001) == [(FRIDAY, "3.mkt.gz", packed(RECORD))]
    assert metric("nsebus_set_aside_total", source="snapshot", kind="skipped_file") == skipped + 2


def test_a_file_that_a_full_disk_did_not_take_is_fetched_again_after_a_crash(watch, inbox, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", refuse)
        put(inbox / "1.mkt.gz", packed(RECORD))
        put(inbox / "2.mkt.gz", packed(RECORD))
        receiver = watch()
        after(receiver, 1)
        assert receiver.names == ["1.mkt.gz"]
        receiver.stop()

    receiver = watch()

    receiver.until(lambda: receiver.names == ["1.mkt.gz", "2.mkt.gz"])


def test_a_missing_folder_ends_it(rig, tmp_path):
    failure = rig("snapshot", folder=tmp_path / "absent").failure

    assert isinstance(failure, SetupError)
    assert "there is no folder" in str(failure)


THURSDAY = FRIDAY - timedelta(1)


def quotes_of(day):
    return packed(snapshot.HEADER.pack(5, ist_micros(day, time(9, 16)) // SECOND, 20) + bytes(12))


def rows_of(day):
    stamp = to_datetime(ist_micros(day, time(9, 16)))
    return packed(encode_row("CN", stockwise.MESSAGES["CN"], {"symbol": "TCS", "ts_event": stamp}) + b"\n")


@pytest.mark.parametrize(
    ("feed", "name", "content_of"),
    [
        ("snapshot", "1.mkt.gz", quotes_of),
        ("snapshot", "November292024/1.mkt.gz", quotes_of),
        ("stockwise", "latest.csv.gz", rows_of),
    ],
    ids=["flat", "today's folder", "csv"],
)
def test_yesterdays_file_keeps_its_date_and_todays_is_no_repeat_of_it(watch, inbox, feed, name, content_of):
    put(inbox / name, content_of(THURSDAY))
    receiver = watch(feed)
    receiver.until(lambda: receiver.files)
    put(inbox / name, content_of(FRIDAY))
    receiver.until(lambda: len(receiver.files) == 2)
    receiver.stop()

    published = after(watch(feed, clock=receiver.clock), 101)

    assert [(day, content) for day, _, content in published] == [
        (d, content_of(d)) for d in (THURSDAY, FRIDAY)
    ]


def test_an_undated_master_goes_with_the_files_that_came_with_it(watch, inbox):
    def deliver(day, name, content):
        put(inbox / ".draft", content)
        os.utime(inbox / ".draft", (0, ist_micros(FRIDAY, time(8 if day == THURSDAY else 9)) / SECOND))
        (inbox / ".draft").rename(inbox / name)

    deliver(THURSDAY, "1.mkt.gz", quotes_of(THURSDAY))
    deliver(THURSDAY, "Securities.dat.gz", packed(b"old"))
    receiver = watch()
    receiver.until(lambda: len(receiver.files) == 2)
    deliver(FRIDAY, "Securities.dat.gz", packed(b"new"))
    receiver.until(lambda: len(receiver.files) == 3)
    deliver(FRIDAY, "Securities.dat.gz", packed(b"corrected"))
    receiver.until(lambda: len(receiver.files) == 4)

    assert [(day, content) for day, _, content in after(receiver, 101)] == [
        (THURSDAY, packed(b"old")),
        (THURSDAY, quotes_of(THURSDAY)),
        (FRIDAY, packed(b"new")),
        (FRIDAY, packed(b"corrected")),
    ]


def test_stamps_in_the_future_do_not_date_a_file(watch, inbox):
    put(inbox / "November292024/1.mkt.gz", quotes_of(date(2035, 1, 1)))

    assert [day for day, *_ in after(watch(), 1)] == [FRIDAY]


def test_ten_days_in_folders_with_no_dates_are_all_published_in_order(watch, inbox):
    days = [FRIDAY - timedelta(back) for back in range(10, 0, -1)]
    for number, day in enumerate(reversed(days)):
        put(inbox / f"copy-{number}/1.mkt.gz", quotes_of(day))
    receiver = watch()

    receiver.until(lambda: [day for day, *_ in receiver.files] == days)


def test_a_products_folder_gives_the_file_interval(watch, inbox):
    put(inbox / "CM05/DATA/November292024/1.mkt.gz", packed(RECORD))
    receiver = watch()

    receiver.until(lambda: [raw.receipt.file_interval for raw in receiver.raws] == [300])
