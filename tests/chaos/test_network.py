import socket
import time
from contextlib import closing, contextmanager, suppress

import pytest
from confluent_kafka import Producer

from chaos.rig.network import HOST, Proxy, port_of
from chaos.rig.slow_link import slow_link


@pytest.fixture
def server():
    with socket.create_server((HOST, 0)) as listener:
        listener.settimeout(60)
        yield listener


def proxy_to(server, round_trip=0):
    return Proxy([f"{HOST}:{server.getsockname()[1]}"], round_trip)


def connect(proxy):
    return socket.create_connection((HOST, port_of(proxy.addresses[0])), timeout=60)


@contextmanager
def working_connection(proxy, server):
    client = connect(proxy)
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
    with closing(proxy_to(server)) as proxy:
        with working_connection(proxy, server) as client, proxy.cut(), connect(proxy) as newcomer:
            assert is_hung_up(client) and is_hung_up(newcomer)
        with working_connection(proxy, server):
            pass


def test_a_delay_keeps_the_bytes_in_order_and_delivers_them_after_a_close(server):
    sent = [bytes([number]) * 100 for number in range(200)]
    with closing(proxy_to(server, 0.2)) as proxy:
        began = time.monotonic()
        with connect(proxy) as client:
            for data in sent:
                client.sendall(data)
        with server.accept()[0] as served:
            assert served.makefile("rb").read() == b"".join(sent)
        assert time.monotonic() - began >= 0.3  # the handshake, and one way


def test_a_kafka_client_stays_on_the_slow_link(bus):
    with slow_link(bus.servers, 0.1) as servers:
        producer = Producer({"bootstrap.servers": servers, "linger.ms": 0, "log_level": 0})
        (broker,) = producer.list_topics(bus.topic("gap"), timeout=60).brokers.values()
        assert f"{broker.host}:{broker.port}" == servers
        for _ in range(2):
            began = time.monotonic()
            producer.produce(bus.topic("gap"), b"x")
            assert producer.flush(60) == 0
            assert time.monotonic() - began >= 0.1
