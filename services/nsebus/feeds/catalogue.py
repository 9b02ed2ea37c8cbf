"""Every message type of every product."""

from nsebus.feeds import corporate_v1, corporate_v2, fo, snapshot, stockwise
from nsebus.feeds.layout import Layout

# Where codes or versions share a topic they share a schema, so any one of their layouts stands for it.
LAYOUTS: dict[str, Layout] = {
    layout.topic: layout
    for layout in (
        *fo.MESSAGES.values(),
        *corporate_v1.MESSAGES.values(),
        *corporate_v2.MESSAGES.values(),
        snapshot.SECURITY,
        snapshot.QUOTE,
        snapshot.INDEX,
        snapshot.AUCTION,
        snapshot.EOD,
        *stockwise.MESSAGES.values(),
    )
}
