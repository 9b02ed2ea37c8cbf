"""A file that the spool loses before Kafka has it is fetched again, and no other is."""

import os

import pytest

from nsebus.receiver.spool.segment import START
from tests.receiver.support import packed, put

NAMES = ["1.mkt.gz", "2.mkt.gz", "3.mkt.gz"]


@pytest.fixture
def watch(rig, tmp_path):
    for name in NAMES:
        put(tmp_path / "inbox" / name, packed(name.encode()))

    def start():
        receiver = rig("snapshot", folder=tmp_path / "inbox", poll_seconds=0.01)
        receiver.looks(5)
        return receiver

    return start


def ends_of(spool):
    ends = [spool.start]
    while found := spool.read(ends[-1]):
        ends.append(found[1])
    return ends[1:]


@pytest.mark.parametrize(
    "cut", ["within an entry", "between entries", "to its header", "to nothing", "deleted"]
)
def test_after_a_restart(watch, cut):
    first = watch()
    ends, (segment,) = ends_of(first.spool), first.spool.folder.glob("*.spool")
    first.stop()
    sizes = {"within an entry": ends[1].offset - 9, "between entries": ends[0].offset, "to its header": START}
    if cut == "deleted":
        segment.unlink()
    else:
        os.truncate(segment, sizes.get(cut, 0))

    second = watch()

    assert second.names == NAMES
    assert bool(second.spool.losses) == (cut != "deleted")  # a deleted one may well have been sent


def test_what_kafka_has_is_not_repeated(watch):
    first = watch()
    ends, (segment,) = ends_of(first.spool), first.spool.folder.glob("*.spool")
    first.spool.acknowledge(ends[1])
    first.stop()
    os.truncate(segment, ends[1].offset)

    second = watch()
    assert second.names == NAMES[2:]
    second.spool.acknowledge(ends_of(second.spool)[-1])
    second.stop()

    third = watch()
    assert (third.names, third.spool.losses) == ([], 0)


def test_while_it_runs(watch):
    receiver = watch()
    ends, (segment,) = ends_of(receiver.spool), receiver.spool.folder.glob("*.spool")
    os.truncate(segment, ends[1].offset + 9)

    ends_of(receiver.spool)  # as the producer would read it
    receiver.looks(5)

    assert (receiver.names, receiver.spool.losses) == (NAMES, 1)
