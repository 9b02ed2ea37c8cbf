"""SASL/OAUTHBEARER, through each of the three Kafka clients that nsebus uses."""

from pathlib import Path

import pytest

from nsebus.base.errors import SetupError
from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from nsebus.client import subscribe
from nsebus.core.hanging import hanging_transactions
from nsebus.core.provision import provision
from nsebus.simulator.days.catalogue import Size, make_day
from tests.deploy.secured import KAFKA_PASSWORD, SCOPE, USER, token_endpoint
from tests.faust_kit.test_workers import ROOT, lag, worker
from tests.support.processes import wait_until
from tests.support.simulated import FRIDAY


@pytest.fixture
def settings(cluster, monkeypatch):
    monkeypatch.setenv("NSEBUS_KAFKA_PASSWORD", KAFKA_PASSWORD)
    with token_endpoint() as url:
        kafka = {
            "bootstrap_servers": cluster.sasl,
            "tls": True,
            "ca_file": str(cluster.certificates.authority),
            "sasl_mechanism": "OAUTHBEARER",
            "user": USER,
            "token_url": url,
            "token_scope": SCOPE,
            "sasl_extensions": {"logicalCluster": "lkc-1"},
            "timeout_seconds": 60,
        }
        yield parse_settings({"prefix": "oauth", "partitions": 1, "kafka": kafka})


def test_a_capture_becomes_bars_and_a_teams_app_reads_it(settings, nsebus):
    bus = Bus(settings)
    day = make_day("fo", FRIDAY, 0, Size(contracts=5, quotes=50, securities=5, companies=1, minutes=2))
    Path("fo.bin").write_bytes(day.capture)
    provision(bus)
    for command in ("decode", "process"):
        nsebus.start(command, bus=bus)

    with worker(bus, ROOT / "examples/vwap_alert.py") as app:
        done = nsebus.run("ingest", "fo.bin", "--feed", "fo", "--wait", bus=bus)
        assert done.returncode == 0, done.stderr
        wait_until(lambda: app.poll() is not None or not lag(bus, "vwap", "fo.quote"), 180)
        assert app.poll() is None

    with subscribe("bars.1d", start="start", end="end", settings=settings) as bars:
        assert {bar.instrument for bar in bars} == day.traded.keys()
    assert hanging_transactions(bus) == {}


def test_a_wrong_secret_is_a_refused_login(settings, monkeypatch):
    monkeypatch.setenv("NSEBUS_KAFKA_PASSWORD", "mistaken")
    with pytest.raises(SetupError, match="refused the login"):
        Bus(settings).metadata()
