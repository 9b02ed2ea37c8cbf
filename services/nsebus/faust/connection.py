"""The settings that take a Faust app to the cluster, from those of nsebus."""

import asyncio
from typing import Any

from aiokafka.abc import AbstractTokenProvider

import faust
from faust.auth import OAuthCredentials
from faust.types.settings import Settings as FaustSettings
from nsebus.base.errors import SetupError
from nsebus.base.settings.cluster import Kafka
from nsebus.base.text import suggest
from nsebus.base.tls import kafka_context
from nsebus.core.groups import HEARTBEAT_SECONDS, SESSION_SECONDS
from nsebus.runtime.oauth import fetch_token

_DEFAULTS = {
    "broker_client_id": "nsebus",
    "broker_session_timeout": SESSION_SECONDS,
    "broker_heartbeat_interval": HEARTBEAT_SECONDS,
    "broker_rebalance_timeout": 15,
    "broker_request_timeout": 20,
    "consumer_max_fetch_size": 1 << 20,  # with less, the fixed cost of each fetch shows
}


def faust_options(kafka: Kafka, servers: str) -> dict[str, Any]:
    """The defaults, then `kafka.faust_options`, then the brokers and credentials."""
    known = FaustSettings.setting_names()
    for name in kafka.faust_options.keys() - known:
        raise SetupError(f"Faust has no setting {name!r} in kafka.faust_options; {suggest(name, known)}")
    return {
        **_DEFAULTS,
        **kafka.faust_options,
        "broker": [f"kafka://{server.strip().rpartition('://')[2]}" for server in servers.split(",")],
        "broker_credentials": credentials(kafka),
    }


class _Tokens(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, kafka: Kafka) -> None:
        self._kafka = kafka

    async def token(self) -> str:
        return await asyncio.to_thread(fetch_token, self._kafka)

    def extensions(self) -> dict[str, str]:
        return self._kafka.sasl_extensions


def credentials(kafka: Kafka) -> Any:
    context = kafka_context(kafka)
    if kafka.token_url:
        return OAuthCredentials(oauth_cb=_Tokens(kafka), ssl_context=context)
    if kafka.sasl_mechanism:
        return faust.SASLCredentials(
            username=kafka.user,
            password=kafka.password(),
            ssl_context=context,
            mechanism=kafka.sasl_mechanism,
        )
    return context and faust.SSLCredentials(context)
