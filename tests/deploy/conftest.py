from types import SimpleNamespace

import pytest

from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from tests.deploy.secured import Certificates, secured_broker
from tests.support.processes import running_broker


@pytest.fixture(scope="package")
def cluster(tmp_path_factory):
    """A broker of these tests' own, with an open listener, one for SASL and one for client certificates."""
    folder = tmp_path_factory.mktemp("cluster")
    certificates = Certificates(folder)
    broker, secured = secured_broker(folder / "kafka", certificates)
    with running_broker(broker) as address:
        # A broker makes its transaction log on first use, which is slow behind hundreds of new partitions.
        bus = Bus(parse_settings({"kafka": {"bootstrap_servers": address}}))
        bus.producer({"transactional.id": "first"}).init_transactions(120)
        yield SimpleNamespace(
            folder=broker.folder,
            certificates=certificates,
            open=address,
            sasl=secured["SASL"],
            mutual=secured["MUTUAL"],
        )
