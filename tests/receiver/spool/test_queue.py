import errno
import os
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from nsebus.base.errors import SetupError
from nsebus.receiver.spool.queue import Spool
from nsebus.receiver.spool.segment import START, Entry
from tests.receiver.support import entries

ENTRIES = st.builds(Entry, st.binary(max_size=8), st.lists(st.binary(max_size=40), min_size=1, max_size=3))


def kept(spool):
    return [entry for entry in entries(spool) if entry.frames]


def acknowledge(spool, count):
    position = spool.start
    while count:
        entry, position = spool.read(position)
        count -= bool(entry.frames)
    spool.acknowledge(position)


def written(folder, appended):
    """Gives the one segment, and where each entry ends in it."""
    with closing(Spool(folder)) as spool:
        ends = []
        for entry in appended:
            spool.append(entry)
            ends.append(START + spool.depth)
    return next(folder.glob("*.spool")), ends


class SmallDisk:
    """Takes part of a write and then refuses, as a disk does when it fills."""

    def __init__(self, folder, patch):
        self.room = None
        self._folder, self._pwrite = folder, os.pwrite
        patch.setattr(os, "pwrite", self._write)

    @property
    def used(self):
        return sum(path.stat().st_size for path in self._folder.iterdir())

    def _write(self, descriptor, data, offset):
        if self.room is not None and offset + len(data) > os.fstat(descriptor).st_size:
            if self.used >= self.room:
                raise OSError(errno.ENOSPC, "No space left on device")
            data = data[: self.room - self.used]
        return self._pwrite(descriptor, data, offset)


class SpoolMachine(RuleBasedStateMachine):
    """The spool against a list, through acknowledgements, crashes and a disk that fills."""

    def __init__(self):
        super().__init__()
        self.root, self.patch = Path(tempfile.mkdtemp()), pytest.MonkeyPatch()
        self.folder = self.root / "spool"
        self.disk = SmallDisk(self.folder, self.patch)
        self.patch.setattr(os, "fsync", lambda _: None)
        self.spool = Spool(self.folder, segment_bytes=120)
        self.waiting = []
        self.safe = 0

    @rule(entry=ENTRIES)
    def append(self, entry):
        self.spool.append(entry)
        self.waiting.append(entry)
        if not self.spool.refusal:
            self.safe = len(self.waiting)

    @precondition(lambda self: self.waiting)
    @rule(data=st.data())
    def acknowledge(self, data):
        count = data.draw(st.integers(1, len(self.waiting)))
        acknowledge(self.spool, count)
        del self.waiting[:count]
        self.safe = max(0, self.safe - count)

    @rule(spare=st.none() | st.integers(0, 100))
    def resize_disk(self, spare):
        self.disk.room = None if spare is None else self.disk.used + spare
        if spare is None:
            assert self.spool.sync()
            self.safe = len(self.waiting)

    @rule()
    def crash(self):
        """Only what is on the disk at this moment is left. Repeats are allowed; loss and disorder are not."""
        shutil.copytree(self.folder, self.root / "left")
        self.spool.close()
        shutil.rmtree(self.folder)
        (self.root / "left").rename(self.folder)
        self.spool = Spool(self.folder, segment_bytes=120)
        found, safe = kept(self.spool), self.waiting[: self.safe]
        assert any(found[start : start + len(safe)] == safe for start in range(len(found) + 1))
        self.waiting, self.safe = found, len(found)

    @invariant()
    def holds_exactly_what_is_unacknowledged(self):
        assert kept(self.spool) == self.waiting

    def teardown(self):
        self.spool.close()
        self.patch.undo()
        shutil.rmtree(self.root)


TestSpoolMachine = SpoolMachine.TestCase
TestSpoolMachine.settings = settings(max_examples=60, stateful_step_count=30)


@settings(max_examples=50)
@given(st.lists(ENTRIES, min_size=1, max_size=5), st.data())
def test_a_torn_tail_costs_only_the_entries_that_it_cuts(tmp_path_factory, appended, data):
    segment, ends = written(tmp_path_factory.mktemp("torn"), appended)
    cut, debris = (
        data.draw(st.integers(0, ends[-1])),
        data.draw(st.sampled_from([b"", b"\xaa" * 7, bytes(99)])),
    )
    whole = segment.read_bytes()
    torn = whole[:cut] + (debris if cut >= START else b"")
    segment.write_bytes(torn)

    with closing(Spool(segment.parent)) as spool:
        spool.append(after := Entry(b"after", [b"the restart"]))
        survivors = [entry for entry, end in zip(appended, ends, strict=True) if torn[:end] == whole[:end]]
        assert kept(spool) == [*survivors, after]
        acknowledge(spool, len(survivors) + 1)
        assert spool.depth == 0


@settings(max_examples=50)
@given(st.lists(ENTRIES, min_size=2, max_size=5), st.data())
def test_damage_in_the_middle_costs_only_the_entry_that_it_is_in(tmp_path_factory, appended, data):
    segment, ends = written(tmp_path_factory.mktemp("damaged"), appended)
    content, place = bytearray(segment.read_bytes()), data.draw(st.integers(START, ends[-1] - 1))
    content[place] ^= data.draw(st.integers(1, 255))
    segment.write_bytes(content)
    del appended[sum(end <= place for end in ends)]

    with closing(Spool(segment.parent)) as spool:
        assert kept(spool) == appended


def test_what_was_acknowledged_is_not_sent_again_and_leaves_the_disk(tmp_path):
    appended = [Entry(b"", [bytes([number]) * 50]) for number in range(10)]
    with closing(Spool(tmp_path, segment_bytes=100)) as spool:
        for entry in appended:
            spool.append(entry)
        acknowledge(spool, 7)
        assert len(list(tmp_path.glob("*.spool"))) == 2

    with closing(Spool(tmp_path)) as spool:
        assert kept(spool) == appended[7:]


def test_a_disk_that_the_spool_itself_filled_is_freed_by_acknowledgement(tmp_path, monkeypatch):
    folder = tmp_path / "spool"
    with closing(Spool(folder)) as spool:
        SmallDisk(folder, monkeypatch).room = 200
        for _ in range(5):
            spool.append(Entry(b"", [bytes(50)]))
        assert (spool.refusal, spool.sync()) == ("No space left on device", False)
        assert spool.held

        acknowledge(spool, 5)

        assert (spool.sync(), spool.refusal, spool.held) == (True, None, 0)


def test_a_segment_deleted_by_hand_costs_only_itself(tmp_path):
    appended = [Entry(b"", [bytes([number]) * 100]) for number in range(3)]
    with closing(Spool(tmp_path, segment_bytes=100)) as spool:
        for entry in appended:
            spool.append(entry)
        min(tmp_path.glob("*.spool")).unlink()

        assert kept(spool) == appended[1:]


def test_there_is_one_writer_at_a_time(tmp_path):
    with closing(Spool(tmp_path)), pytest.raises(SetupError, match="another receiver"):
        Spool(tmp_path)
    Spool(tmp_path).close()


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    segment, _ = written(tmp_path, [Entry(b"", [b"frame"])])
    segment.write_bytes(newer := b"NSEBUSSP\x02" + segment.read_bytes()[9:])

    with pytest.raises(SetupError, match="spool format 2; upgrade"):
        Spool(tmp_path)
    assert segment.read_bytes() == newer
