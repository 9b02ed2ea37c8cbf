import hashlib
from pathlib import Path

import pytest

from nsebus.codec.encoding import encode
from nsebus.feeds.corporate import ANNOUNCEMENT
from nsebus.runtime.ports import free_port
from tests.receiver.support import FRIDAY, corporate_batch, multicast, put

PDF = b"%PDF-1.7 the board has met\n%%EOF\n"


class Desk:
    def __init__(self, rig, sftp, tmp_path):
        self.remote, self.kept = tmp_path / "nse/files", tmp_path / "deep/kept"
        self.group = f"239.255.42.9:{free_port()}"
        self.address = sftp.serve(self.remote.parent)
        self._settings = sftp.settings(self.address) | {"root": "files", "folder": self.kept}
        self._rig = rig

    def start(self, **changes):
        attachments = self._settings | {"settle_seconds": 0.05, "unfinished_seconds": 1000} | changes
        receiver = self._rig("corporate-v2", addresses=[self.group], interface="lo", attachments=attachments)
        receiver.until(lambda: receiver.status.address)
        return receiver

    def announce(self, number, name):
        data = encode(ANNOUNCEMENT, {"symbol": "M&M", "attachment": name})
        multicast(self.group, corporate_batch(7, number, data))


@pytest.fixture
def desk(rig, sftp, tmp_path):
    return Desk(rig, sftp, tmp_path)


def test_an_attachment_is_fetched_once_and_its_place_is_told(desk):
    put(desk.remote / "M&M [1]*.pdf", PDF)
    receiver = desk.start()
    for number, name in [(1, None), (2, "M&M [1]*.pdf"), (2, "M&M [1]*.pdf")]:
        desk.announce(number, name)

    receiver.until(lambda: receiver.announced and len(receiver.frames) == 3)
    receiver.looks()

    (told,) = receiver.announced
    assert (told["symbol"], told["sequence"], told["state"], told["trade_date"]) == (
        "M&M",
        2,
        "FETCHED",
        FRIDAY,
    )
    assert told["path"] == str(desk.kept / "2024-11-29/M&M [1]*.pdf")
    assert Path(told["path"]).read_bytes() == PDF
    assert told["sha256"] == hashlib.sha256(PDF).hexdigest()


def test_a_late_and_slowly_written_one_is_awaited_across_a_restart(desk):
    receiver = desk.start()
    desk.announce(1, "late.pdf")
    receiver.until(lambda: receiver.frames)
    receiver.stop()

    put(desk.remote / "late.pdf", PDF[:-10])
    receiver = desk.start()
    receiver.looks(10)
    assert not receiver.announced
    put(desk.remote / "late.pdf", PDF)

    assert Path(receiver.until(lambda: receiver.announced)[0]["path"]).read_bytes() == PDF


def test_one_that_never_comes_is_told_as_missing(desk):
    receiver = desk.start()
    desk.announce(1, "never.pdf")
    receiver.until(lambda: receiver.frames)
    receiver.clock.advance(3601)

    assert receiver.until(lambda: receiver.announced)[0]["state"] == "MISSING"


def test_a_name_used_again_does_not_overwrite_the_first_file(desk):
    receiver = desk.start()
    for number, content in enumerate([b"first", b"second"], 1):
        put(desk.remote / "notice.txt", content)
        desk.announce(number, "notice.txt")
        receiver.until(lambda count=number: len(receiver.announced) == count)

    assert [Path(told["path"]).read_bytes() for told in receiver.announced] == [b"first", b"second"]


@pytest.mark.parametrize("is_named", [False, True])
def test_a_published_copy_is_pruned_from_the_default_folder_only(desk, is_named):
    receiver = desk.start() if is_named else desk.start(folder=None)
    for number, name in enumerate(["old.pdf", "new.pdf"], 1):
        put(desk.remote / name, PDF)
        receiver.clock.advance(4 * 86_400)
        desk.announce(number, name)
        receiver.until(lambda count=number: len(receiver.announced) == count)
        receiver.looks()

    assert [Path(told["path"]).exists() for told in receiver.announced] == [is_named, True]


def test_no_name_escapes_the_folder(desk):
    put(desk.remote.parent / "out.pdf", PDF)
    put(desk.remote / "in/out.pdf", PDF)
    names = ["../out.pdf", "/out.pdf", "..", "in/../../out.pdf", "in/out.pdf", "..\\out.pdf", "a\nb", "in"]
    receiver = desk.start()
    for number, name in enumerate(names, 1):
        desk.announce(number, name)

    receiver.until(lambda: len(receiver.announced) == len(names))
    assert {told["state"] for told in receiver.announced} == {"REFUSED"}
    assert not desk.kept.parent.exists()


def test_the_feed_goes_on_without_the_attachments_server(desk, sftp):
    sftp.stop(desk.address)
    receiver = desk.start()
    desk.announce(1, "report.pdf")

    receiver.until(lambda: receiver.frames and "attachments: cannot reach" in receiver.problem)
