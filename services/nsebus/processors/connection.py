"""The processor's Faust app, with the settings that it rests on."""

import asyncio

from faust.exceptions import ImproperlyConfigured

from nsebus.base.errors import SetupError
from nsebus.base.settings.root import home
from nsebus.bus.cluster import Bus
from nsebus.bus.groups import PROCESSORS
from nsebus.faust.connection import faust_options
from nsebus.processors.members import LocalMembers
from nsebus.processors.overrides import FetchingApp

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


def make_app(bus: Bus) -> FetchingApp:
    options = {**faust_options(bus.settings.kafka, bus.servers), **_FIXED, "datadir": home() / "faust"}
    group = bus.topic(PROCESSORS)
    local_members = LocalMembers(home() / "members" / group)
    try:
        app = FetchingApp(group, local_members=local_members, loop=asyncio.get_running_loop(), **options)
        app.finalize()
    except (ImproperlyConfigured, TypeError, ValueError) as error:
        raise SetupError(f"Faust says: {error}; correct kafka.faust_options") from None
    return app
