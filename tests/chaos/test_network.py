import socket
from contextlib import closing, contextmanager, suppress

import pytest

from chaos.rig.network import HOST, Route


@pytest.fixture
def server():
    with socket.create_server((HOST, 0)) as listener:
        listener.settimeout(60)
        yield listener


def connect(route):
    return socket.create_connection((HOST, int(route.addresses[0].rpartition(":")[2])), timeout=60)


@contextmanager
def working_connection(route, server):
    client = connect(route)
    with server.accept()[0] as served:
        client.sendall(b"ping")
        served.sendall(served.recv(4, socket.MSG_WAITALL).upper())
        assert client.makefile("rb").read(4) == b"PING"
        yield client
    client.close()


def is_hung_up(client):
    with suppress(ConnectionResetError):
        return client.recv(1) == b""
    return True


def test_a_cut_ends_connections_and_refuses_new_ones_until_it_is_over(server):
    with closing(Route([server.getsockname()[1]])) as route:
        with working_connection(route, server) as client, route.cut(), connect(route) as newcomer:
            assert is_hung_up(client) and is_hung_up(newcomer)
        with working_connection(route, server):
            pass
