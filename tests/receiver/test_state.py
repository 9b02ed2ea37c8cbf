"""What version 1 left on the disk, which every later release must open."""

import shutil
from contextlib import closing
from pathlib import Path, PurePosixPath

import pytest

from nsebus.base.errors import SetupError
from nsebus.bus.raw import unpack_receipt
from nsebus.codec.session import Login
from nsebus.feeds.files import parse_name
from nsebus.receiver.files.attachments import AttachmentQueue
from nsebus.receiver.files.ledger import Ledger
from nsebus.receiver.files.listing import FeedFile
from nsebus.receiver.files.store import DirEntry
from nsebus.receiver.spool.queue import Spool
from nsebus.receiver.state import origin_of
from nsebus.receiver.streams.credentials import RefusalLock
from nsebus.receiver.streams.resend import SavedPositions, SequenceTracker
from tests.receiver.support import FRIDAY, MONDAY, entries


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "fixtures/receiver-v1", tmp_path / "left")


def test_the_spool_gives_what_is_whole_and_unacknowledged(folder):
    with closing(Spool(folder)) as spool:
        found = [(unpack_receipt(e.receipt).ts_recv, e.frames) for e in entries(spool) if e.frames]

    assert found == [(1732854600000001, [b"first", b"second"]), (1732854600000002, [b"third"])]


def test_the_name_the_positions_the_refusal_and_the_attachments_are_remembered(folder):
    assert origin_of(folder) == "desk-0a1b2c"
    assert SequenceTracker(SavedPositions.load(folder / "positions.json")).positions == (41, 7, 0)
    assert [item.attachment for item in AttachmentQueue(folder / "attachments.json").unfetched] == [
        "late.pdf"
    ]
    RefusalLock("fo", folder).check(Login("VENDOR2", "Sesame7"))
    with pytest.raises(SetupError, match="earlier refused"):
        RefusalLock("fo", folder).check(Login("VENDOR1", "Sesame7"))


def test_the_published_files_are_remembered(folder):
    names = ("1.mkt.gz", "Securities.DAT", "2.mkt.gz")
    files = [FeedFile(DirEntry(PurePosixPath(name), False, 0, 0), parse_name(name), FRIDAY) for name in names]
    with closing(Spool(folder)) as spool:
        ledger = Ledger(spool)

        assert ledger.first_day(MONDAY) == FRIDAY
        assert [ledger.has(file) for file in files] == [True, True, False]


def test_a_newer_file_is_refused_and_a_damaged_one_is_passed_over(folder):
    path = folder / "positions.json"
    path.write_text('{"version": 2, "streams": []}')
    with pytest.raises(SetupError, match="format 2; upgrade"):
        SavedPositions.load(path)

    path.write_bytes(b'{"version": 1, "day\xff')
    assert SavedPositions.load(path) is None
