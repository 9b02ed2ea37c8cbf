"""The ports and counts that `up` takes."""

import socket
import subprocess
import sys

import pytest

from nsebus.base.addresses import Addresses
from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings, parse_settings
from nsebus.localstack.options import UpOptions, filled_in
from nsebus.runtime.ports import free_port


@pytest.fixture
def taken():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server.getsockname()[1]


def test_what_is_left_out_stays_as_the_running_stack_has_it(taken):
    Addresses(registry=f"http://127.0.0.1:{taken}").write()
    settings = parse_settings({"kafka": {"bootstrap_servers": "kafka:9092"}})

    options = filled_in(UpOptions(processors=0), UpOptions(decoders=3, processors=2), settings, ["registry"])

    assert options == UpOptions(
        decoders=3, processors=0, registry_port=taken, gateway_port=options.gateway_port
    )
    assert filled_in(UpOptions(), UpOptions(), settings, []).registry_port not in (None, taken)


def test_the_gateway_runs_if_it_is_installed_and_not_switched_off(monkeypatch):
    def port(asked, earlier):
        return filled_in(asked, earlier, Settings(), []).gateway_port

    assert port(UpOptions(), UpOptions()) and port(UpOptions(gateway=True), UpOptions(gateway=False))
    assert port(UpOptions(), UpOptions(gateway=False)) is None
    monkeypatch.setattr("nsebus.localstack.options.find_spec", lambda _: None)
    assert port(UpOptions(), UpOptions()) is None
    with pytest.raises(SetupError, match="pip install"):
        port(UpOptions(gateway=True), UpOptions())


def test_a_port_that_cannot_be_had_is_refused_by_its_option(taken):
    with pytest.raises(SetupError, match=f"port {taken} is in use; free it, or give --kafka-port another"):
        filled_in(UpOptions(kafka_port=taken), UpOptions(), Settings(), [])
    with pytest.raises(SetupError, match="the same port"):
        filled_in(UpOptions(kafka_port=taken, registry_port=taken), UpOptions(), Settings(), [])
    with pytest.raises(SetupError, match="--registry-port has no use"):
        filled_in(
            UpOptions(registry_port=taken), UpOptions(), parse_settings({"registry": {"url": "http://a"}}), []
        )


def test_the_gateway_comes_back_on_the_port_that_it_had():
    port = free_port()
    options = UpOptions()
    for asked in (
        UpOptions(gateway_port=port),
        UpOptions(gateway=False),
        UpOptions(),
        UpOptions(gateway=True),
    ):
        options = filled_in(asked, options, Settings(), [])

    assert options.gateway_port == port


def test_two_stacks_that_start_together_choose_different_ports():
    choose = (
        "import nsebus.localstack.options as o; print(o.filled_in(*[o.UpOptions()] * 2, o.Settings(), []))"
    )
    ours = filled_in(UpOptions(), UpOptions(), Settings(), [])  # and none of its services has started yet

    theirs = subprocess.run([sys.executable, "-c", choose], capture_output=True, text=True, check=True).stdout

    for option in ("kafka_port", "controller_port", "registry_port", "gateway_port"):
        assert f"{option}=" in theirs and f"{option}={getattr(ours, option)} " not in theirs
