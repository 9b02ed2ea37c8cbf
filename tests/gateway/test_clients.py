"""A broker's own clients on a real gateway: their tokens, their limits, and the socket that resumes."""

import json
import socket as sockets
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from decimal import Decimal
from http.client import HTTPConnection

import pytest
from websockets.exceptions import ConnectionClosed

from tests.deploy.tools import ROOT, find_tool
from tests.gateway.support import TOKEN, Gateway, bar, deleted, frames, gateway_on, instrument
from tests.support.processes import wait_until
from tests.support.records import DAY, expire, quotes, send, transaction

LIMITS = {
    "max_client_sockets": 2,
    "max_client_requests": 2,
    "max_subscriptions": 3,
    "max_idle_connections": 40,
    "max_queued": 200,
}
SHARE = {"source": "stockwise", "key": "stockwise|TCS-EQ"}


@pytest.fixture(scope="module")
def gateway(kafka, tmp_path_factory):
    with gateway_on(kafka, tmp_path_factory.mktemp("gateway"), TOKEN, **LIMITS) as gateway:
        gateway.start()
        gateway.publish("latest", instrument("TCS1", "TCS"), instrument("TCS-EQ", "TCS") | SHARE)
        gateway.wait_for(200)
        yield gateway


@pytest.fixture(scope="module")
def other(gateway, tmp_path_factory):
    """A second gateway on the same topics."""
    other = Gateway(gateway.bus, tmp_path_factory.mktemp("other"), TOKEN)
    other.start()
    try:
        other.wait_for(200)
        yield other
    finally:
        other.process.kill()
        other.process.wait()


def ask(socket, op="subscribe", **request):
    socket.send(json.dumps({"op": op} | request))
    return frames(socket, 1)[0]


def until(socket, is_last):
    got = frames(socket, 1)
    while not is_last(got):
        assert got[-1].get("event") != "error", got[-1]
        got += frames(socket, 1)
    return got


def records_in(got):
    return [record for frame in got for record in frame.get("records", ())]


def until_count(socket, count):
    return until(socket, lambda got: len(records_in(got)) >= count)


def until_event(socket, event):
    return until(socket, lambda got: got[-1].get("event") == event)


def sequences(got):
    return sorted(record["sequence"] for record in records_in(got))


def token_command(gateway, *arguments):
    command = [sys.executable, "-m", "nsebus", "token", *arguments]
    return subprocess.run(command, env=gateway.environment, capture_output=True, text=True)


def test_a_token_sees_only_its_sources_on_every_route_and_socket(gateway):
    desk = gateway.client("desk", "fo", "v2")
    hidden = {"source": "v1", "symbol": "TCS", "trade_date": DAY, "key": "TCS|2024-09-30"}
    gateway.publish("instruments", instrument("TCS-EQ", "TCS") | SHARE)
    gateway.publish("bars.1m", bar("TCS-EQ", 0) | {"source": "stockwise", "key": "stockwise|TCS-EQ|0"})
    gateway.publish("corporate.announcement", hidden)
    gateway.publish("results", hidden)
    gateway.publish("shareholding", hidden | {"holders": [{"name": "Tata", "group": "PUBLIC", "shares": 1}]})
    for route in (
        "instruments",
        "announcements",
        "announcements?q=tcs",
        "results",
        "shareholding",
        "holders?q=ta",
    ):
        wait_until(lambda: gateway.records(route))  # noqa: B023
        assert gateway.records(route, headers=desk) == [], route

    assert [each["source"] for each in gateway.records("latest", symbol="TCS", headers=desk)] == ["fo"]
    bars = gateway.get("bars?instrument=TCS-EQ&interval=1m", desk)
    assert (bars.status_code, "mean TCS-EQ" in bars.text) == (404, False)
    assert {gateway.get(route, desk).status_code for route in ("status", "latest?source=stockwise")} == {403}
    with gateway.socket("", additional_headers=desk) as socket:
        assert ask(socket, id=1, topic="latest", source="stockwise")["status"] == 403
        assert ask(socket, id=1, topic="status")["status"] == 403
        ask(socket, id=1, topic="latest", symbols=["TCS"])
        assert [each["source"] for each in records_in(until_event(socket, "caught_up"))] == ["fo"]


def test_a_socket_ends_with_its_token_unless_it_is_sent_a_new_one(gateway):
    def token(*arguments):
        return gateway.client(*arguments)["Authorization"].removeprefix("Bearer ")

    brief = gateway.client("brief", "fo", seconds=4)
    with (
        gateway.socket("", additional_headers=brief) as renewed,
        gateway.socket("", additional_headers=brief) as old,
    ):
        assert ask(renewed, "token", token=token("another", "fo"))["status"] == 403
        assert ask(renewed, "token", token=token("brief", "v2"))["status"] == 403
        assert ask(renewed, "token", token=token("brief", "fo")) == {"event": "renewed"}
        assert "expired" in frames(old, 1)[0]["detail"]
        with pytest.raises(ConnectionClosed, match="1008"):
            old.recv(60)
        wait_until(lambda: json.loads(renewed.recv(60))["event"] == "heartbeat")
        assert ask(renewed, id="a", topic="latest")["event"] == "subscribed"


def test_a_name_is_revoked_with_no_restart(gateway):
    headers = {"Authorization": f"Bearer {token_command(gateway, 'gone', '--source', 'fo').stdout.strip()}"}
    with gateway.socket("topic=latest&symbol=NONE", additional_headers=headers) as socket:
        assert token_command(gateway, "gone", "--revoke").returncode == 0
        assert "revoked" in frames(socket, 2)[1]["detail"]

    assert gateway.get("latest", headers).status_code == 401
    assert "has been revoked" in token_command(gateway, "gone", "--source", "fo").stderr


def test_a_wrong_request_is_answered_and_closes_nothing(gateway):
    with gateway.socket("") as socket:
        for number in range(3):
            assert ask(socket, id=number, topic="fo.open-interest", symbols=[f"S{number}"])["id"] == number
        for request, says in (
            ({"id": 0, "topic": "gap"}, "in use"),
            ({"id": 3, "topic": "gap"}, "has 3 subscriptions"),
            ({"op": "unsubscribe", "id": 3}, "no subscription 3"),
            ({"op": "dance", "id": 3}, "no request"),
            ({"id": 3, "topic": "gap", "symbol": "A"}, "no parameter 'symbol'"),
            ({"id": 3, "topic": "gap", "symbols": []}, "is empty"),
        ):
            answer = ask(socket, **request)
            assert (answer["event"], answer["id"], says in answer["detail"]) == ("error", request["id"], True)
        assert ask(socket, "unsubscribe", id=1) == {"event": "unsubscribed", "id": 1}
        assert "not a cursor" in ask(socket, id=3, topic="gap", after="soon")["detail"]
        socket.send(b"\xff")
        assert frames(socket, 1)[0]["event"] == "error"
        interest = {"source": "fo", "instrument": "S"}
        gateway.publish("fo.open-interest", interest | {"symbol": "S1"}, interest | {"symbol": "S2"})
        assert frames(socket, 1)[0]["id"] == 2


def test_every_cursor_resumes_on_another_gateway_with_nothing_missed_or_doubled(gateway, other):
    request = {"id": "q", "topic": "fo.quote", "symbols": ["A"]}
    with gateway.socket("") as socket:
        got = [ask(socket, **request)]
        with transaction(gateway.bus, aborted=True) as producer:
            send(gateway.bus, producer, "fo.quote", quotes(9, 90_000, symbol="A"))
        # More than may wait for a socket, or is read in one stretch.
        with transaction(gateway.bus) as producer:
            send(
                gateway.bus,
                producer,
                "fo.quote",
                quotes(10_000, 10_000, symbol="B") + quotes(600, symbol="A"),
            )
        got += until_count(socket, 600)
    assert sequences(got) == list(range(1, 601))

    for count in range(1, len(got) + 1):
        with other.socket("") as socket:
            assert ask(socket, **request, after=got[count - 1]["cursor"])["event"] == "subscribed"
            other.publish("fo.quote", *quotes(1, 600 + count, symbol="A"))
            rest = until_count(socket, 600 + count - len(records_in(got[:count])))
        assert sequences(got[:count] + rest) == list(range(1, 601 + count))


def test_current_values_resume_half_way_with_what_changed_meanwhile(gateway, other):
    contracts = [instrument(f"LT{n:03}", "LT", last_price=Decimal(1)) for n in range(250)]
    gateway.publish("latest", *contracts)
    wait_until(lambda: len(gateway.records("latest", symbol="LT")) == 250)
    request = {"id": "v", "topic": "latest", "symbols": ["LT"]}
    with gateway.socket("") as socket:
        ask(socket, **request)
        first = frames(socket, 1)[0]
    changed = [each | {"last_price": Decimal(2)} for each in (contracts[0], contracts[-1])]
    gateway.publish("latest", *changed, *deleted(contracts[1], contracts[-2]))
    wait_until(lambda: len(other.records("latest", symbol="LT")) == 248)
    wait_until(lambda: other.records("latest", symbol="LT")[-1]["last_price"] == "2.0000")

    with other.socket("") as socket:
        ask(socket, **request, after=first["cursor"])
        rest = until_event(socket, "caught_up")

    sent = sorted((each["instrument"], each["last_price"][0]) for each in records_in([first, *rest]))
    unchanged = [(f"LT{n:03}", "1") for n in range(248)]
    assert sent == sorted([*unchanged, ("LT000", "2"), ("LT249", "2")])
    assert [frame["instrument"] for frame in rest if frame.get("event") == "delete"] == ["LT001"]


def test_a_retraction_while_away_is_told_once_and_its_records_are_left_out(gateway, other):
    request = {"id": "r", "topic": "fo.quote", "source": "wrong"}
    with gateway.socket("") as socket:
        cursor = ask(socket, **request)["cursor"]
        gateway.publish("fo.quote", *quotes(1, 1, source="wrong", raw_offset=5))
        with other.socket("topic=retractions") as watcher:
            gateway.publish("retractions", {"source": "wrong", "trade_date": DAY, "raw_offset": 5})
            frames(watcher, 1)
    with other.socket("") as socket:
        ask(socket, **request, after=cursor)
        notice = frames(socket, 1)[0]
    with gateway.socket("") as socket:
        ask(socket, **request, after=notice["cursor"])
        gateway.publish("fo.quote", *quotes(1, 2, source="wrong", raw_offset=6))
        assert sequences(frames(socket, 1)) == [2]
    assert (notice["event"], notice["id"]) == ("retraction", "r")


def test_a_heartbeat_keeps_a_quiet_cursor_young_and_an_old_one_is_refused(gateway):
    request = {"id": "g", "topic": "gap", "source": "quiet"}
    with gateway.socket("") as socket:
        old = ask(socket, **request)["cursor"]
        gateway.publish("gap", {"source": "fo"})
        young = wait_until(lambda: json.loads(socket.recv(60)).get("cursors"))["g"]
    expire(gateway.bus, "gap", 1)
    with gateway.socket("") as socket:
        assert "too old" in ask(socket, **request, after=old)["detail"]
        assert ask(socket, id="g", topic="heartbeat", after=young)["status"] == 410
        assert ask(socket, **request, after=young)["event"] == "subscribed"


def test_a_greedy_name_is_refused_and_another_is_not(gateway):
    greedy = gateway.client("greedy", "fo")
    with ExitStack() as stack:
        *_, third = [stack.enter_context(gateway.socket("", additional_headers=greedy)) for _ in range(3)]
        assert frames(third, 1)[0]["status"] == 429
        modest = stack.enter_context(gateway.socket("", additional_headers=gateway.client("modest", "fo")))
        assert ask(modest, id=1, topic="latest")["event"] == "subscribed"

    route = "bars?instrument=TCS1&interval=5m&date=2020-01-01"  # it has to ask Kafka
    with ThreadPoolExecutor(12) as pool:
        statuses = pool.map(lambda _: gateway.get(route, greedy).status_code, range(12))
        assert gateway.get(route, gateway.client("modest", "fo")).status_code == 200
    assert set(statuses) == {200, 429}


def test_a_request_may_have_only_a_few_unknown_names(gateway):
    reply = gateway.get("bars", instrument=[f"NONE{n}" for n in range(200)], interval="1m")

    assert (reply.status_code, "give at most 10" in reply.text) == (422, True)


def test_idle_connections_make_room_and_a_load_balancers_is_kept(gateway):
    balancer = HTTPConnection("127.0.0.1", gateway.port, timeout=60)

    def health():
        balancer.request("GET", "/health")
        return balancer.getresponse().read()

    assert health() == b"ok\n"
    with ExitStack() as stack:
        idle = [
            stack.enter_context(sockets.create_connection(("127.0.0.1", gateway.port), 60)) for _ in range(45)
        ]
        assert [each.recv(1) for each in idle[:5]] == [b""] * 5
        idle[5].settimeout(5.5)  # longer than uvicorn keeps a connection by itself
        with pytest.raises(TimeoutError):
            idle[5].recv(1)
        assert health() == b"ok\n"


def test_the_node_example_outlives_a_killed_gateway(gateway, other):
    node = [*find_tool("node"), "--experimental-websocket", ROOT / "examples/gateway_resuming.mjs"]
    environment = other.environment | {"GATEWAY_TOKEN": TOKEN, "NODE_NO_WARNINGS": "1"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        process = stack.enter_context(subprocess.Popen([*node, other.url, "NODE"], env=environment, **pipes))
        stack.callback(process.kill)
        assert process.stderr.readline().startswith("subscribed")
        gateway.publish("fo.quote", *quotes(500, 1, symbol="NODE"))
        printed = [process.stdout.readline()]
        other.process.kill()
        other.process.wait()
        gateway.publish("fo.quote", *quotes(500, 501, symbol="NODE"))
        other.start()
        printed += [process.stdout.readline() for _ in range(999)]
        gateway.publish("fo.quote", *quotes(1, 1001, symbol="NODE"))
        printed.append(process.stdout.readline())

    assert sorted(int(line.split()[0]) for line in printed) == list(range(1, 1002))
    assert "Traceback" not in gateway.log.read_text() + other.log.read_text()
