import threading

import pytest

from nsebus.base.errors import SetupError
from nsebus.runtime.ports import free_port
from tests.receiver.support import HEARTBEAT, corporate_batch, fo_batch, metric, multicast


@pytest.fixture
def groups():
    port = free_port()
    return [f"239.255.42.{last}:{port}" for last in (1, 2, 3)]


def joined(receiver):
    receiver.until(lambda: receiver.status.address)
    return receiver


@pytest.mark.parametrize("interface", ["lo", "127.0.0.1"])
def test_each_datagram_of_its_own_groups_is_a_raw_record(rig, groups, interface):
    receiver = joined(rig("corporate-v2", addresses=groups[:2], interface=interface))
    other = joined(rig("fo", transport="multicast", addresses=groups[2:], interface=interface))
    datagrams = [
        corporate_batch(1015, 1, b""),
        corporate_batch(1015, 1, b""),
        b"junk",
        corporate_batch(1014, 0, b""),
    ]

    multicast(groups[2], fo_batch(1), HEARTBEAT)
    multicast(groups[0], datagrams[0])
    multicast(groups[1], *datagrams[1:])

    receiver.until(lambda: len(receiver.frames) == 4)
    other.until(lambda: other.frames == [fo_batch(1), HEARTBEAT] and other.status.last_heartbeat)
    assert sorted(receiver.frames) == sorted(datagrams)
    assert receiver.status.last_heartbeat
    assert receiver.status.summary()["end_of_feed"]


def test_a_source_specific_join_hears_only_those_senders(rig, groups):
    receiver = joined(rig("corporate-v2", addresses=groups[:1], interface="lo", senders=["127.0.0.2"]))

    multicast(groups[0], b"stranger", sender="127.0.0.3")
    multicast(groups[0], b"exchange", sender="127.0.0.2")

    assert receiver.until(lambda: receiver.frames) == [b"exchange"]


def test_what_the_kernel_drops_is_counted(rig, groups):
    before, awake = metric("nsebus_kernel_drops_total", source="fo"), threading.Event()
    source = {"addresses": groups[:1], "interface": "lo", "receive_buffer_bytes": 4096}
    receiver = joined(rig("fo", transport="multicast", **source))
    take = receiver.recorder.take
    receiver.recorder.take = lambda *arguments: awake.wait(60) and take(*arguments)

    multicast(groups[0], *map(fo_batch, range(500)))
    awake.set()

    def dropped():
        return metric("nsebus_kernel_drops_total", source="fo") - before

    receiver.until(lambda: len(receiver.frames) + dropped() == 500)
    assert dropped() > 300


@pytest.mark.parametrize(
    ("wrong", "advice"),
    [
        ({"addresses": ["127.0.0.1:5000"]}, "not a multicast group"),
        ({"interface": "loo"}, "did you mean lo"),
        ({"senders": ["exchange"]}, "correct sources.corporate-v2.senders"),
    ],
)
def test_a_wrong_setting_is_named(rig, groups, wrong, advice):
    failure = rig("corporate-v2", **{"addresses": groups[:1], "interface": "lo"} | wrong).failure

    assert isinstance(failure, SetupError)
    assert advice in str(failure)
