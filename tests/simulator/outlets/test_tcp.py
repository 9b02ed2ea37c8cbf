import socket
from contextlib import ExitStack
from datetime import timedelta

import pytest

from nsebus.codec import session
from nsebus.codec.frames import framing_of
from nsebus.codec.session import Login, ReplyCode
from nsebus.feeds import corporate, fo
from nsebus.simulator.days.catalogue import Size, make_day
from nsebus.simulator.days.day import USER
from nsebus.simulator.exchange import Exchange
from nsebus.simulator.faults import Fault, Faults
from nsebus.simulator.outlets.outlet import Network
from tests.support.simulated import FRIDAY, messages_of

SIZE = Size(contracts=20, quotes=100, companies=1, minutes=5)
V1 = "corporate-v1"
both = pytest.mark.parametrize("feed", ["fo", V1])


class Client:
    def __init__(self, server, address=0):
        self.server = server
        self.socket = socket.create_connection(("127.0.0.1", server.ports[address]), timeout=60)
        self.stream = self.socket.makefile("rb")

    def ask(self, request):
        self.socket.sendall(request)
        return session.read_reply(self.server.feed, self.take(1)[0]).outcome

    def log_in(self, **changes):
        login = Login(USER, self.server.account.password)._replace(**changes)
        return self.ask(session.pack_login(self.server.feed, login))

    def take(self, count):
        framing, messages = framing_of(self.server.feed), []
        while len(messages) < count:
            header = self.stream.read(5)
            messages += framing.messages(header + self.stream.read(framing.batch_size(header) - 5))
        return messages


@pytest.fixture
def serve(tmp_path):
    """Gives the exchange, and a way to connect to it. Heartbeats come only when asked for."""
    with ExitStack() as stack:

        def start(feed, faults=None, heartbeat_seconds=1000):
            network = Network(heartbeat_seconds=heartbeat_seconds)
            exchange = stack.enter_context(Exchange(tmp_path, {feed: "tcp"}, faults, network))

            def connect(address=0):
                client = Client(exchange.outlets[feed][0], address)
                stack.enter_context(client.socket)
                stack.enter_context(client.stream)
                return client

            return exchange, connect

        yield start


@both
def test_clients_on_each_address_get_days_in_a_row(serve, feed):
    exchange, connect = serve(feed)
    days = [make_day(feed, FRIDAY + timedelta(days=later), 0, SIZE) for later in (0, 3)]
    clients = [connect(0), connect(1)]
    assert [client.log_in() for client in clients] == [ReplyCode.LOGGED_IN] * 2
    exchange.play(days)
    expected = messages_of(feed, days[0].batches + days[1].batches)
    assert [client.take(len(expected)) for client in clients] == [expected] * 2


def test_the_day_waits_for_the_first_login(serve):
    exchange, connect = serve("fo")
    day = make_day("fo", FRIDAY, 0, SIZE)
    exchange.start([day])
    assert connect().log_in(password="wrong") == ReplyCode.WRONG_CREDENTIALS
    client = connect()
    client.log_in()
    assert client.take(day.counts.total()) == messages_of("fo", day.batches)


@both
@pytest.mark.parametrize(
    ("changes", "outcome"),
    [
        ({"user": "OTHER"}, 1002),
        ({"password": "other1"}, 1002),
        ({"new_password": "abcde1", "confirmation": "abcde2"}, 1003),
        *(({"new_password": new, "confirmation": new}, 1003) for new in ("abcd1", "1abcde", "abc*de")),
    ],
)
def test_a_refused_login_is_told_why_and_cut_off(serve, feed, changes, outcome):
    client = serve(feed)[1]()
    assert client.log_in(**changes) == outcome
    assert client.stream.read() == b""


@both
def test_a_changed_password_replaces_the_old_one(serve, feed):
    _, connect = serve(feed)
    old = connect().server.password_file.read_text().strip()
    assert connect().log_in(password=old, new_password="Abcde12", confirmation="Abcde12") == 1001
    assert connect().log_in(password=old) == 1002
    assert connect().log_in(password="Abcde12") == 1000


@both
def test_a_malformed_login_is_a_bad_request(serve, feed):
    _, connect = serve(feed)
    good = session.pack_login(feed, Login(USER, "secret"))
    too_short = framing_of(feed).pack_message(fo.LOGIN_REQUEST_CODE if feed == "fo" else 1000, 0, b"short")
    for request in (good.replace(b"secret", b"sacret"), too_short, bytes(8)):
        assert connect().ask(request) == 1004


@pytest.mark.parametrize(
    ("feed", "beats"),
    [("fo", [(fo.HEARTBEAT_CODE, 0)] * 2), (V1, [(corporate.HEARTBEAT_CODE, n) for n in (0, 1)])],
)
def test_a_quiet_server_sends_heartbeats(serve, feed, beats):
    client = serve(feed, heartbeat_seconds=0.01)[1]()
    client.log_in()
    first, second = client.take(2)
    assert [(m.code, m.sequence - first.sequence) for m in (first, second)] == beats


def test_corporate_v1_sends_again_what_follows_each_position_even_if_it_was_dropped(serve):
    exchange, connect = serve(V1, Faults({Fault.DROP: 100}))
    day = make_day(V1, FRIDAY, 0, SIZE)
    exchange.play([day], wait=False)
    positions = dict(zip(corporate.STREAMS, (3, 2, 7), strict=True))
    wanted = [
        message
        for batch in day.batches
        for message in messages_of(V1, [batch])
        if message.sequence > positions.get(batch.stream, 0)
    ]
    client = connect()

    assert client.ask(session.pack_resend((0, 0, 0))) == 1006
    assert client.log_in(positions=(3, 2, 7)) == 1000
    assert client.take(len(wanted)) == wanted
    assert client.ask(session.pack_resend((3, 2, 7))) == 1005
    assert client.take(len(wanted)) == wanted
    assert client.ask(session.pack_resend((5, 0, 0))) == 1007
    assert connect().log_in(positions=(5, 0, 0)) == 1007


def test_refusals_turn_away_the_first_connections(serve):
    _, connect = serve("fo", Faults({Fault.REFUSE: 2}))
    assert [connect().stream.read() for _ in range(2)] == [b"", b""]
    assert connect().log_in() == 1000


def test_a_disconnection_cuts_a_batch_and_the_day_goes_on_when_the_client_is_back(serve):
    exchange, connect = serve("fo", Faults({Fault.DISCONNECT: 1}))
    day = make_day("fo", FRIDAY, 0, SIZE)
    first = connect()
    first.log_in()
    exchange.start([day])
    whole, cut = framing_of("fo").split(first.stream.read())
    second = connect()
    second.log_in()
    rest = messages_of("fo", day.batches[len(whole) + 1 :])

    assert cut
    assert day.batches[len(whole)].data.startswith(cut)
    assert second.take(len(rest)) == rest
