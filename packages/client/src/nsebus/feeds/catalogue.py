"""Every product, and every message type of each."""

import pkgutil
from collections.abc import Iterator
from importlib import import_module
from typing import TYPE_CHECKING, Literal

from nsebus import feeds
from nsebus.feeds.layout import Layout
from nsebus.feeds.spec import FeedSpec

_ITS_READERS = (__name__, f"{feeds.__name__}.files")


def _declared() -> Iterator[FeedSpec]:
    for module in pkgutil.iter_modules(feeds.__path__, f"{feeds.__name__}."):
        if module.name not in _ITS_READERS and (spec := getattr(import_module(module.name), "SPEC", None)):
            yield spec


SPECS = {spec.name: spec for spec in sorted(_declared(), key=lambda spec: spec.rank)}
FEEDS = tuple(SPECS)

if TYPE_CHECKING:
    Feed = str
else:
    Feed = Literal[FEEDS]  # so that pydantic refuses any other name

# Where codes or versions share a topic they share a schema, so any one of their layouts stands for it.
LAYOUTS: dict[str, Layout] = {
    layout.topic: layout for spec in SPECS.values() for layout in spec.messages.values()
}
SPEC_BY_TOPIC = {layout.topic: spec for spec in SPECS.values() for layout in spec.messages.values()}
