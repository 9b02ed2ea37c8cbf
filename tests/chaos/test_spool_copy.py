from contextlib import closing
from datetime import date

from chaos.checker import Frame
from chaos.spool_copy import SpoolCopy
from nsebus.bus.raw import Receipt
from nsebus.receiver.spool.queue import Spool
from nsebus.receiver.spool.segment import Entry


def entry(at, *frames):
    return Entry(Receipt("fo", date(2025, 11, 14), at, "a").pack(), frames)


def test_it_has_what_was_spooled_though_the_files_are_deleted_and_their_names_come_again(tmp_path):
    with closing(SpoolCopy(tmp_path)) as copy:
        for at in (1, 2):
            with closing(Spool(tmp_path)) as spool:
                spool.append(entry(at, b"x", b"y"))
                assert copy.frames()[-1] == Frame("a", at, b"y")
                assert not copy.is_drained()
                spool.acknowledge(spool.read(spool.start)[1])
                assert copy.is_drained()
            assert copy.segments() == []
        assert copy.frames() == [Frame("a", at, data) for at in (1, 2) for data in (b"x", b"y")]


def test_a_torn_entry_was_not_spooled(tmp_path):
    with closing(Spool(tmp_path)) as spool:
        spool.append(entry(1, b"whole"))
        spool.append(entry(2, b"torn"))
    (segment,) = tmp_path.glob("*.spool")
    segment.write_bytes(segment.read_bytes()[:-1])
    with closing(SpoolCopy(tmp_path)) as copy:
        assert copy.frames() == [Frame("a", 1, b"whole")]
