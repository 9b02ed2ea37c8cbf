"""The Faust app's settings, from those of nsebus."""

import asyncio
import ssl
from typing import Any

import faust
from faust.exceptions import ImproperlyConfigured
from faust.types.settings import Settings as FaustSettings

from nsebus.base.errors import SetupError
from nsebus.base.settings.cluster import Kafka
from nsebus.base.settings.root import home
from nsebus.base.text import suggest
from nsebus.base.tls import trust_as_librdkafka_does
from nsebus.bus.cluster import Bus
from nsebus.bus.groups import HEARTBEAT_SECONDS, PROCESSORS, SESSION_SECONDS
from nsebus.processors.overrides import App

_DEFAULTS = {
    "broker_client_id": "nsebus",
    "broker_session_timeout": SESSION_SECONDS,
    "broker_heartbeat_interval": HEARTBEAT_SECONDS,
    "broker_rebalance_timeout": 15,
    "broker_request_timeout": 20,
    "consumer_max_fetch_size": 1 << 20,  # with less, the fixed cost of each fetch shows
}
# The app rests on these, so `kafka.faust_options` cannot change them.
_FIXED = {
    "processing_guarantee": "at_least_once",
    "stream_recovery_delay": 0,
    "stream_wait_empty": False,
    "table_standby_replicas": 1,  # selects Faust's assignor, which keeps a shard's topics together
    "topic_allow_declare": False,
    "topic_disable_leader": True,
    "web_enabled": False,
}


def make_app(bus: Bus) -> App:
    kafka = bus.settings.kafka
    for name in kafka.faust_options.keys() - FaustSettings.setting_names():
        known = FaustSettings.setting_names()
        raise SetupError(f"Faust has no setting {name!r} in kafka.faust_options; {suggest(name, known)}")
    own = {
        "broker": [f"kafka://{server.strip().rpartition('://')[2]}" for server in bus.servers.split(",")],
        "broker_credentials": credentials(kafka),
        "datadir": home() / "faust",
    }
    options = {**_DEFAULTS, **kafka.faust_options, **_FIXED, **own}
    try:
        app = App(bus.topic(PROCESSORS), loop=asyncio.get_running_loop(), **options)
        app.finalize()
    except (ImproperlyConfigured, TypeError, ValueError) as error:
        raise SetupError(f"Faust says: {error}; correct kafka.faust_options") from None
    return app


def credentials(kafka: Kafka) -> Any:
    context = _tls(kafka) if kafka.tls else None
    if kafka.sasl_mechanism:
        return faust.SASLCredentials(
            username=kafka.user,
            password=kafka.password(),
            ssl_context=context,
            mechanism=kafka.sasl_mechanism,
        )
    return context and faust.SSLCredentials(context)


def _tls(kafka: Kafka) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=kafka.ca_file)
        if kafka.certificate_file:
            context.load_cert_chain(kafka.certificate_file, kafka.key_file)
    except OSError as error:
        raise SetupError(
            f"cannot set up TLS ({error}); check kafka.ca_file, certificate_file and key_file"
        ) from None
    trust_as_librdkafka_does(context)
    return context
