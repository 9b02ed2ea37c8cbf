"""Tests that a source can be reached, without spending a TCP feed's login."""

import asyncio
from pathlib import PurePosixPath

from nsebus.base.settings import Settings, Source
from nsebus.receiver.files.attachments import attachment_server
from nsebus.receiver.files.transport import Place, place_of, unlistable
from nsebus.receiver.state import state_folder
from nsebus.receiver.streams.credentials import RefusalLock, credentials_of
from nsebus.receiver.streams.groups import join
from nsebus.receiver.streams.login import connect
from nsebus.receiver.transports import check_receivable


def probe(name: str, source: Source, settings: Settings | None = None) -> None:
    """Raises an NsebusError for the first address that fails. `settings` says where a refusal is noted."""
    check_receivable(name, source)
    if source.arrives_by == "tcp":
        RefusalLock(name, state_folder(settings or Settings(), name)).check(credentials_of(name, source))
        for address in source.addresses:
            connect(address, source.timeout_seconds).close()
    elif source.arrives_by == "multicast":
        for address in source.addresses:
            join(name, source, address).close()
    else:
        asyncio.run(_list_root(place_of(name, source)))
    if attachments := source.attachments:
        server, root = attachment_server(name, attachments), PurePosixPath(attachments.root or ".")
        asyncio.run(_list_root(Place(attachments.addresses, server.open, root)))


async def _list_root(place: Place) -> None:
    for address in place.addresses:
        async with place.open(address) as store:
            try:
                await store.list(place.root)
            except OSError as error:
                raise unlistable(address, place.root, error) from None
