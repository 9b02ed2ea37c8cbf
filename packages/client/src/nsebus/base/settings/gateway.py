"""Settings for the gateway."""

import os
from pathlib import Path

from pydantic import PositiveFloat, PositiveInt

from nsebus.base.errors import SetupError
from nsebus.base.files import read_text
from nsebus.base.settings.section import Section

TOKEN_VARIABLE = "NSEBUS_GATEWAY__TOKEN"
"""It is read from the environment alone, and is no setting, since settings are written to files."""


class Gateway(Section):
    host: str = "127.0.0.1"
    """The address to listen on. Any but loopback needs a token."""
    token_file: Path | None = None
    """The file that holds the bearer token. It wins over `NSEBUS_GATEWAY__TOKEN`."""
    revoked_file: Path | None = None
    """The revoked names, one a line. The default is `revoked-names` in `NSEBUS_HOME`."""
    max_sockets: PositiveInt = 1000
    """Open WebSockets."""
    max_client_sockets: PositiveInt = 100
    """Open WebSockets of one client's name."""
    max_subscriptions: PositiveInt = 100
    """Subscriptions on one socket."""
    max_requests: PositiveInt = 128
    """Requests in hand at once, of all who have the gateway's own token or need none."""
    max_client_requests: PositiveInt = 32
    """Requests in hand at once, of one client's name."""
    max_idle_connections: PositiveInt = 1000
    """Connections that wait between requests, and as many that have sent none. The oldest makes room."""
    keep_alive_seconds: PositiveInt = 650
    """How long a connection may wait between requests. Keep it above a load balancer's own time."""
    max_names: PositiveInt = 200
    """Instruments in one request or socket, and as many symbols."""
    max_records: PositiveInt = 1000
    """Records in one reply. The rest come in further pages."""
    max_queued: PositiveInt = 10_000
    """Records that may wait for one socket, on a topic that is not compacted."""
    max_bars: PositiveInt = 2_000_000
    """Bars of each interval in memory."""
    max_announcements: PositiveInt = 50_000
    """The newest announcements in memory. Older ones are read from Kafka."""
    stale_seconds: PositiveFloat = 15
    """Data is stale once the gateway has not been level with Kafka for this long."""

    def url(self, port: int) -> str:
        """Where a program on this machine finds it."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://{f'[{host}]' if ':' in host else host}:{port}"

    def revoked_path(self, home: Path) -> Path:
        return (self.revoked_file or home / "revoked-names").expanduser()

    def token(self) -> str | None:
        if not self.token_file:
            return _checked(os.environ.get(TOKEN_VARIABLE, "").strip()) or None
        token = read_text(self.token_file, "gateway.token_file").strip()
        if not token:
            raise SetupError(f"{self.token_file} is empty; write the gateway's token in it")
        return _checked(token)


def _checked(token: str) -> str:
    if not (token.isascii() and token.isprintable()):
        raise SetupError("the gateway's token cannot go in a header; use one line of printable ASCII")
    return token
