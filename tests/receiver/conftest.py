import uuid

import pytest

from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from nsebus.core.provision import provision
from tests.receiver.sftp_servers import OpenSsh, SftpHost
from tests.receiver.support import Rig, Server


@pytest.fixture
def rig(tmp_path, monkeypatch):
    """Starts a source's readers on a real spool, with no Kafka."""
    for name in ("FO", "CORPORATE_V1"):
        monkeypatch.setenv(f"NSEBUS_PASSWORD_{name}", "Sesame7")
    rigs = []

    def start(name, clock=None, settings=None, **source):
        rigs.append(Rig(parse_settings({"sources": {name: source}} | (settings or {})), name, clock))
        return rigs[-1]

    yield start
    for started in rigs:
        started.stop()


@pytest.fixture
def server():
    """Makes TCP listeners, whose side of the talk the test itself speaks."""
    servers = []

    def listen(feed="fo"):
        servers.append(Server(feed))
        return servers[-1]

    yield listen
    for listening in servers:
        listening.close()


@pytest.fixture
def sftp(tmp_path):
    host = SftpHost(tmp_path)
    yield host
    host.close()


@pytest.fixture
def openssh(tmp_path):
    host = OpenSsh(tmp_path)
    yield host
    host.close()


@pytest.fixture(scope="package")
def topics(kafka):
    """One prefix for all these tests, which keep apart by their sources' names."""
    data = {"prefix": f"t{uuid.uuid4().hex[:8]}", "partitions": 1, "kafka": {"bootstrap_servers": kafka}}
    bus = Bus(parse_settings(data))
    provision(bus)
    yield data
    for deleted in bus.admin.delete_topics([bus.topic(name) for name in bus.partition_counts()]).values():
        deleted.exception()
