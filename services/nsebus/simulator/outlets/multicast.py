"""One multicast group: a batch to a datagram."""

import asyncio
import socket
from contextlib import AsyncExitStack

from nsebus.base.settings import Feed
from nsebus.base.settings.source import FEEDS
from nsebus.simulator.faults import Delivery
from nsebus.simulator.outlets.outlet import BatchOutlet, Site, binding

_DATAGRAMS_PER_BURST = 8
_SECONDS_BETWEEN_BURSTS = 0.002


class MulticastGroup(BatchOutlet):
    def __init__(self, site: Site, feed: Feed, number: int) -> None:
        super().__init__(site, feed)
        self.route = f"239.255.{FEEDS.index(feed) + 1}.{number}"  # the range for an organisation's own use
        self.port = site.network.next_port()
        self._steps = 0

    async def open(self, closing: AsyncExitStack) -> None:
        network = self.site.network
        self._socket = closing.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        with binding(network.host):
            self._socket.bind((network.host, 0))
            interface = socket.inet_aton(self._socket.getsockname()[0])
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, interface)
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, network.ttl)
        await super().open(closing)

    async def perform(self, step: Delivery) -> None:
        await super().perform(step)
        self._steps += 1
        if self._steps % _DATAGRAMS_PER_BURST == 0:  # nothing else holds back a sender of datagrams
            await asyncio.sleep(_SECONDS_BETWEEN_BURSTS)

    def transmit(self, batch: bytes) -> None:
        with binding(self.site.network.host):
            self._socket.sendto(batch, (self.route, self.port))
