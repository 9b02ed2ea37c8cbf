"""The outlets that carry a feed, and the settings of a source that connects to them."""

import json
import socket
from collections.abc import Iterator, Mapping
from typing import Any

from nsebus.base.settings import Feed
from nsebus.base.settings.source import Transport
from nsebus.feeds.catalogue import SPECS
from nsebus.simulator.days.corporate import V2_CODES
from nsebus.simulator.days.day import USER
from nsebus.simulator.outlets.folder import Folder
from nsebus.simulator.outlets.multicast import MulticastGroup
from nsebus.simulator.outlets.outlet import Sender, Site, binding
from nsebus.simulator.outlets.sftp import SftpSender
from nsebus.simulator.outlets.tcp import TcpServer

TomlTable = dict[str, Any]

_EVERY_INTERFACE = "0.0.0.0"


def wire(site: Site, feed: Feed, transport: Transport) -> tuple[list[Sender], TomlTable]:
    outlets: list[Sender]
    source: TomlTable = {"feed": feed, "transport": transport}
    if transport == "tcp":
        outlets = [tcp := TcpServer(site, feed)]
        source |= {"addresses": _addresses(tcp), "user": USER, "password_file": str(tcp.password_file)}
    elif transport == "multicast":
        groups = [MulticastGroup(site, feed, number + 1) for number in range(site.network.addresses)]
        outlets = [*groups]
        source["addresses"] = [f"{group.route}:{group.port}" for group in groups]
        if site.network.host != _EVERY_INTERFACE:
            with binding(site.network.host):
                source["interface"] = socket.gethostbyname(site.network.host)
    elif transport == "sftp":
        outlets = [sftp := SftpSender(site, feed)]
        source |= _sftp_settings(sftp)
    else:
        outlets = [folder := Folder(site, feed)]
        source["folder"] = str(folder.product_root)
    if SPECS[feed].has_attachments:
        outlets.append(attachments := SftpSender(site, feed))
        source["attachments"] = _sftp_settings(attachments)
    if SPECS[feed].names_its_codes:
        source["codes"] = dict(V2_CODES)
    return outlets, source


def settings_block(sources: Mapping[str, TomlTable]) -> str:
    """As TOML."""
    return "\n".join(
        table for name, source in sources.items() for table in _tables(f"sources.{name}", source)
    )


def _tables(name: str, table: TomlTable) -> Iterator[str]:
    values = {key: value for key, value in table.items() if not isinstance(value, dict)}
    yield f"[{name}]\n" + "".join(
        f"{key} = {json.dumps(v, ensure_ascii=False)}\n" for key, v in values.items()
    )
    for key in table:
        if key not in values:
            yield from _tables(f"{name}.{key}", table[key])


def _sftp_settings(server: SftpSender) -> TomlTable:
    return {
        "addresses": _addresses(server),
        "user": USER,
        "key_file": str(server.key_file),
        "known_hosts": str(server.known_hosts),
    }


def _addresses(server: TcpServer | SftpSender) -> list[str]:
    host = server.site.network.host
    return [f"{socket.gethostname() if host == _EVERY_INTERFACE else host}:{port}" for port in server.ports]
