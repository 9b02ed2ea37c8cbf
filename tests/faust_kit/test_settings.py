import asyncio
import ssl

import pytest

from nsebus.base.errors import SetupError
from nsebus.base.settings import parse_settings
from nsebus.faust import App


def settings_of(**kafka):
    async def make():
        kafka["bootstrap_servers"] = "127.0.0.1:1, 127.0.0.1:2"  # nothing connects
        return App("mine", settings=parse_settings({"kafka": kafka})).conf

    return asyncio.run(make())


def test_options_pass_through(home):
    conf = settings_of(faust_options={"broker_session_timeout": 9})
    assert (conf.broker_session_timeout, conf.web_enabled) == (9, False)
    assert [url.port for url in conf.broker] == [1, 2]
    assert conf.datadir.is_relative_to(home)


def test_tls_and_scram_reach_faust(monkeypatch):
    monkeypatch.setenv("NSEBUS_KAFKA_PASSWORD", "secret")
    given = settings_of(tls=True, sasl_mechanism="SCRAM-SHA-512", user="desk").broker_credentials
    assert (given.protocol.value, given.mechanism.value) == ("SASL_SSL", "SCRAM-SHA-512")
    assert (given.username, given.password) == ("desk", "secret")
    assert given.ssl_context.check_hostname
    assert given.ssl_context.verify_mode == ssl.CERT_REQUIRED


@pytest.mark.parametrize(
    ("kafka", "said"),
    [
        ({"faust_options": {"broker_sesion_timeout": 9}}, "broker_session_timeout"),
        ({"tls": True, "ca_file": "absent.pem"}, "kafka.ca_file"),
    ],
)
def test_a_wrong_setting_is_named(kafka, said):
    with pytest.raises(SetupError, match=said):
        settings_of(**kafka)
