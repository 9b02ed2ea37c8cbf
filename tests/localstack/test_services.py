"""Which services a change of the settings restarts."""

import pytest

from nsebus.base.settings import parse_settings
from nsebus.localstack.options import UpOptions
from nsebus.localstack.services import services_for

FO = {"addresses": ["192.0.2.1:8100"], "user": "VENDOR1"}
V2 = {"addresses": ["239.1.1.1:8200"]}
SOURCES = {"fo": FO, "corporate-v2": V2}
WORKERS = {"decode", "decode.2", "process", "archive"}


@pytest.fixture(autouse=True)
def password(monkeypatch):
    monkeypatch.setenv("NSEBUS_PASSWORD_FO", "Sesame7")


def digests(**changes):
    options = UpOptions(decoders=2, processors=1, registry_port=8081, gateway_port=8080)
    services = services_for(parse_settings({"sources": SOURCES} | changes), options)
    return {(service.name, service.digest) for service in services}


@pytest.mark.parametrize(
    ("changes", "restarted"),
    [
        ({}, set()),
        ({"calendar": {"holidays": ["2024-11-01", "2024-11-15"]}}, {"process", "archive"}),
        ({"bars": {"intervals": ["1m"]}}, {"process", "archive", "registry", "gateway"}),
        ({"gateway": {"max_sockets": 5}}, {"gateway"}),
        ({"decoder": {"commit_interval_ms": 50}}, {"decode", "decode.2", "archive"}),
        ({"kafka": {"retention": {"raw_days": 60}}}, set()),
        ({"sources": SOURCES | {"corporate-v2": V2 | {"codes": {"promoter": 7}}}}, WORKERS),
        ({"sources": SOURCES | {"fo": FO | {"checksum": "warn"}}}, WORKERS),
        ({"sources": SOURCES | {"fo": FO | {"addresses": ["192.0.2.2:8100"]}}}, {"receive-fo"}),
        ({"sources": SOURCES | {"snapshot": {"folder": "drop"}}}, WORKERS | {"receive-snapshot", "gateway"}),
        ({"prefix": "other"}, WORKERS | {"registry", "gateway", "receive-fo", "receive-corporate-v2"}),
    ],
)
def test_only_the_services_that_a_change_concerns_are_restarted(changes, restarted):
    assert {name for name, _ in digests(**changes) - digests()} == restarted


def test_a_new_password_restarts_its_receiver_unless_the_receiver_reads_it_from_a_file(monkeypatch, tmp_path):
    file = tmp_path / "password"
    file.write_text("Sesame7")
    filed = {"fo": FO | {"password_file": str(file)}}
    before = digests(), digests(sources=filed)

    monkeypatch.setenv("NSEBUS_PASSWORD_FO", "Sesame8")
    file.write_text("Sesame8")

    assert {name for name, _ in digests() - before[0]} == {"receive-fo"}
    assert digests(sources=filed) == before[1]
