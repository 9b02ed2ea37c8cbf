"""The ports and counts that `up` takes."""

import socket

import pytest

from nsebus.base.addresses import Addresses
from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings, parse_settings
from nsebus.localstack.options import Options, filled_in


@pytest.fixture
def taken():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server.getsockname()[1]


def test_what_is_left_out_stays_as_the_running_stack_has_it(taken):
    Addresses(registry=f"http://127.0.0.1:{taken}").write()
    settings = parse_settings({"kafka": {"bootstrap_servers": "kafka:9092"}})

    options = filled_in(Options(processors=0), Options(decoders=3, processors=2), settings, ["registry"])

    assert options == Options(
        decoders=3, processors=0, registry_port=taken, gateway_port=options.gateway_port
    )
    assert filled_in(Options(), Options(), settings, []).registry_port not in (None, taken)  # another has it


def test_the_gateway_runs_if_it_is_installed_and_not_switched_off(monkeypatch):
    def port(asked, earlier):
        return filled_in(asked, earlier, Settings(), []).gateway_port

    assert port(Options(), Options()) and port(Options(gateway=True), Options(gateway=False))
    assert port(Options(), Options(gateway=False)) is None
    monkeypatch.setattr("nsebus.localstack.options.find_spec", lambda _: None)
    assert port(Options(), Options()) is None
    with pytest.raises(SetupError, match="pip install"):
        port(Options(gateway=True), Options())


def test_a_port_that_cannot_be_had_is_refused_by_its_option(taken):
    with pytest.raises(SetupError, match=f"port {taken} is in use; free it, or give --kafka-port another"):
        filled_in(Options(kafka_port=taken), Options(), Settings(), [])
    with pytest.raises(SetupError, match="the same port"):
        filled_in(Options(kafka_port=taken, registry_port=taken), Options(), Settings(), [])
    with pytest.raises(SetupError, match="--registry-port has no use"):
        filled_in(
            Options(registry_port=taken), Options(), parse_settings({"registry": {"url": "http://a"}}), []
        )
