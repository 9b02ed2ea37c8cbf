import socket

import pytest

from nsebus.base.clock import MINUTE, SECOND
from nsebus.base.errors import SetupError
from nsebus.simulator.days.day import Batch, File, SimulatedDay
from nsebus.simulator.exchange import Exchange, timetable
from nsebus.simulator.outlets.outlet import Network
from tests.support.simulated import FRIDAY


def test_feeds_share_one_timetable_in_which_no_lull_outlasts_a_minute():
    stream = SimulatedDay("fo", FRIDAY, batches=[Batch(0, b""), Batch(90 * MINUTE, b"")])
    files = SimulatedDay("snapshot", FRIDAY, files=[File(30 * SECOND, "", b"")])
    assert timetable([stream, files], speed=10) == {0: 0, 30 * SECOND: 3, 90 * MINUTE: 9}


@pytest.mark.parametrize("transports", [{"fo": "tcp"}, {"snapshot": "sftp"}])
def test_a_port_in_use_is_named_with_the_remedy(tmp_path, transports):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with (
            pytest.raises(
                SetupError, match=rf"127.0.0.1:{port} \(Address already in use\); change --host or --port"
            ),
            Exchange(tmp_path, transports, network=Network(next_port=lambda: port)),
        ):
            pass
