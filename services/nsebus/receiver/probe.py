"""Tests that a source can be reached, without spending a TCP feed's login."""

import asyncio
from collections.abc import Callable
from functools import partial
from pathlib import PurePosixPath

from nsebus.base.settings import Settings, Source
from nsebus.base.settings.source import Attachments
from nsebus.receiver.files.attachments import attachment_server
from nsebus.receiver.files.transport import Location, location_of, unlistable
from nsebus.receiver.state import state_folder
from nsebus.receiver.streams.credentials import RefusalLock, credentials_of
from nsebus.receiver.streams.login import connect
from nsebus.receiver.streams.multicast import join

Probe = Callable[[], str]
"""Says what it found, or raises an NsebusError."""


def probes(settings: Settings, name: str) -> list[Probe]:
    """One for each address, and one for a password, so that no failure hides another."""
    source = settings.source(name)
    found: list[Probe]
    if source.arrives_by == "tcp":
        found = [partial(_check_login, settings, name, source)]
        found += [partial(_connect, source, address) for address in source.addresses]
    elif source.arrives_by == "multicast":
        found = [partial(_join, name, source, address) for address in source.addresses]
    else:
        addresses = location_of(name, source).addresses if source.arrives_by == "folder" else source.addresses
        found = [partial(_list_files, name, source, address) for address in addresses]
    attachments = source.attachments
    if attachments:
        # With no address, the one probe says that there is none.
        found += [partial(_list_attachments, name, attachments, at) for at in attachments.addresses or [""]]
    return found


def _check_login(settings: Settings, name: str, source: Source) -> str:
    RefusalLock(name, state_folder(settings, name)).check(credentials_of(name, source))
    return "user and password are set (not tried)"


def _connect(source: Source, address: str) -> str:
    connect(address, source.timeout_seconds).close()
    return f"{address} accepts connections"


def _join(name: str, source: Source, address: str) -> str:
    join(name, source, address).close()
    return f"{address} can be joined"


def _list_files(name: str, source: Source, address: str) -> str:
    return asyncio.run(_list_root(location_of(name, source), address))


def _list_attachments(name: str, attachments: Attachments, address: str) -> str:
    server = attachment_server(name, attachments)
    root = PurePosixPath(attachments.root or ".")
    return asyncio.run(_list_root(Location(attachments.addresses, server.open, root), address))


async def _list_root(location: Location, address: str) -> str:
    async with location.open(address) as store:
        try:
            await store.list(location.root)
        except OSError as error:
            raise unlistable(address, location.root, error) from None
    return f"{address} can be listed"
