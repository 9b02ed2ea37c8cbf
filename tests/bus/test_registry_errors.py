import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings import parse_settings
from nsebus.bus.schema_ids import RegistrySchemas


@contextmanager
def answering(status):
    """As a proxy in front of a registry would."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(status)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield parse_settings({"registry": {"url": f"http://127.0.0.1:{server.server_port}"}})
        server.shutdown()


@pytest.mark.parametrize(
    ("status", "kind", "said"),
    [(408, UnavailableError, "busy"), (429, UnavailableError, "busy"), (404, SetupError, "ccompat/v7")],
)
def test_a_busy_registry_is_no_mistake_in_the_settings(status, kind, said):
    with answering(status) as settings, pytest.raises(kind, match=said):
        RegistrySchemas(settings).check()
