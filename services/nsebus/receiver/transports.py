"""Chooses what reads a source."""

from collections.abc import Callable

from nsebus.receiver.announcer import Send
from nsebus.receiver.intake import Intake
from nsebus.receiver.streams.multicast import MulticastTransport
from nsebus.receiver.streams.tcp import TcpTransport


def readers_for(intake: Intake, announce: Send) -> list[Callable[[], None]]:
    """Each runs in a thread of its own until `intake.stopping`."""
    if intake.source.arrives_by == "tcp":
        return [TcpTransport(intake).run]
    return [MulticastTransport(intake).run]
