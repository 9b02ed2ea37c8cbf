"""What a subscriber imports.

    from nsebus.client import subscribe, topics

    with subscribe(topics.FO_QUOTE) as quotes:
        for quote in quotes:
            print(quote.instrument, quote.ts_event, quote.last_price)

The names below are public. The package's other modules may change in any release.
"""

from nsebus.base.errors import DataError, IncompleteError, NsebusError, SetupError, UnavailableError
from nsebus.base.settings import Settings, load_settings
from nsebus.client import records, topics
from nsebus.client.aio import AsyncSubscription, subscribe_async
from nsebus.client.attachments import attachment
from nsebus.client.chain import Leg, OptionChain, Strike, option_chain
from nsebus.client.options import Options, TopicOf
from nsebus.client.subscription import Subscription, subscribe
from nsebus.client.tables import history
from nsebus.reader.selection import Position

__all__ = [
    "AsyncSubscription",
    "DataError",
    "IncompleteError",
    "Leg",
    "NsebusError",
    "OptionChain",
    "Options",
    "Position",
    "Settings",
    "SetupError",
    "Strike",
    "Subscription",
    "TopicOf",
    "UnavailableError",
    "attachment",
    "history",
    "load_settings",
    "option_chain",
    "records",
    "subscribe",
    "subscribe_async",
    "topics",
]
