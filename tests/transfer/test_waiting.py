from contextlib import closing

import pytest

from nsebus.base.errors import SetupError
from nsebus.base.settings import parse_settings
from nsebus.bus.catalogue import CHECKPOINTS
from nsebus.bus.cluster import Bus
from nsebus.core.groups import DECODERS, Membership, has_members
from nsebus.runtime.ports import free_port
from nsebus.transfer.ingest import ingest
from nsebus.transfer.waiting import wait_until_decoded
from tests.support.feeds import batch, quote
from tests.support.processes import wait_until


def test_a_wait_ends_when_the_last_decoder_has_left(bus, monkeypatch):
    monkeypatch.setattr("nsebus.transfer.waiting._ABSENT_LOOKS", 2)
    end = ingest(bus, "fo", "fo", [batch(quote(1))]).stop
    with closing(Membership(bus, DECODERS, CHECKPOINTS.name)) as member:
        wait_until(lambda: member.poll(0.05))
        assert wait_until(lambda: has_members(bus, DECODERS))
    with pytest.raises(SetupError, match="nothing works on it; run nsebus up, or nsebus decode"):
        wait_until_decoded(bus, "fo", end)


def test_an_outage_says_nothing_of_the_workers_and_is_not_sat_out():
    kafka = {"bootstrap_servers": f"127.0.0.1:{free_port()}", "timeout_seconds": 900}
    assert has_members(Bus(parse_settings({"kafka": kafka})), DECODERS) is None
