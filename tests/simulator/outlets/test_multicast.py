import socket
from contextlib import ExitStack

import pytest

from nsebus.base.settings.section import split_address
from nsebus.simulator.days.corporate import corporate_day
from nsebus.simulator.exchange import Exchange
from nsebus.simulator.faults import Fault, Faults
from nsebus.simulator.outlets.outlet import Network
from tests.support.processes import wait_until
from tests.support.simulated import FRIDAY


def joined(address):
    group, port = split_address(address)
    member = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    member.bind((group, port))
    member.setsockopt(
        socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + socket.inet_aton("127.0.0.1")
    )
    member.settimeout(60)
    return member


def test_each_group_carries_the_day_with_drops_of_its_own(tmp_path):
    day = corporate_day("corporate-v2", FRIDAY, companies=1)
    batches = {batch.data for batch in day.batches}
    faults, network = Faults({Fault.DROP: 3}), Network(heartbeat_seconds=1000)
    with Exchange(tmp_path, {"corporate-v2": "multicast"}, faults, network) as exchange, ExitStack() as stack:
        members = [stack.enter_context(joined(a)) for a in exchange.sources["corporate-v2"]["addresses"]]
        exchange.play([day], wait=False)
        first, second = ({member.recv(65_536) for _ in range(len(batches) - 3)} for member in members)

    assert first != second
    assert first < batches
    assert second < batches


def test_a_silent_group_sends_no_heartbeats_either(tmp_path):
    day = corporate_day("corporate-v1", FRIDAY, companies=1)
    faults, network = (
        Faults({Fault.SILENCE: 1000}, seconds=1000),
        Network(addresses=1, heartbeat_seconds=0.005),
    )
    transports = {"corporate-v1": "multicast", "fo": "multicast"}
    with Exchange(tmp_path, transports, faults, network) as exchange:
        exchange.start([day])
        wait_until(lambda: exchange.struck)
        with (
            joined(*exchange.sources["corporate-v1"]["addresses"]) as silent,
            joined(*exchange.sources["fo"]["addresses"]) as idle,
        ):
            for _ in range(10):
                idle.recv(100)
            silent.setblocking(False)
            with pytest.raises(BlockingIOError):
                silent.recv(100)
