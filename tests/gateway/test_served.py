"""One real gateway, which reaches a real broker through a link that can be cut."""

import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack, closing
from datetime import date, timedelta
from decimal import Decimal
from socket import SO_RCVBUF, SOL_SOCKET
from socket import socket as Socket

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from chaos.rig.network import KafkaProxy
from tests.deploy.tools import ROOT, find_tool
from tests.gateway.support import TOKEN, bar, deleted, frames, gateway_on, instrument
from tests.support.processes import wait_until
from tests.support.records import DAY, blank, quotes

FRIDAY, EXPIRY, FUTURE = DAY - timedelta(3), date(2024, 11, 28), "TCS28NOV24FUT"
LIMITS = {"max_records": 3, "max_names": 4, "max_sockets": 6, "max_announcements": 4, "max_queued": 2000}
CALL = {"expiry_date": EXPIRY, "strike_price": Decimal(4000), "option_type": "CE"}


def announcement(number, symbol):
    return {
        "source": "v1",
        "trade_date": DAY,
        "raw_offset": number,
        "symbol": symbol,
        "subject": f"No. {number}",
    }


@pytest.fixture(scope="module")
def link(kafka):
    with closing(KafkaProxy(kafka.split(","))) as proxy:
        yield proxy


@pytest.fixture(scope="module")
def gateway(kafka, link, tmp_path_factory):
    with gateway_on(kafka, tmp_path_factory.mktemp("gateway"), TOKEN, stale_seconds=3, **LIMITS) as gateway:
        contracts = [instrument(FUTURE, "TCS"), instrument("TCS28NOV244000CE", "TCS", **CALL)]
        contracts += [instrument(f"M&M{n}", "M&M", description="Mahindra") for n in range(5)]
        gateway.publish("instruments", *contracts)
        gateway.publish("latest", *(each | {"last_price": Decimal("100.05")} for each in contracts))
        gateway.publish("latest-open-interest", contracts[1] | {"open_interest": 175})
        gateway.publish("bars.1m", *(bar(FUTURE, n, day, 100 + n) for day in (FRIDAY, DAY) for n in range(4)))
        gateway.publish(
            "corporate.announcement", *(announcement(n, ("INFY", "TCS")[n % 2]) for n in range(9))
        )
        filing = {"key": "INFY|2024-09-30", "source": "v1", "symbol": "INFY"}
        gateway.publish("shareholding", filing | {"promoter_pct": 14.5})
        gateway.publish("results", filing | {"net_profit": float("nan")})
        with link.cut():
            gateway.start(NSEBUS_KAFKA__BOOTSTRAP_SERVERS=link.servers)
            gateway.wait_for(503)
            with gateway.socket("topic=latest") as socket:
                gateway.before_catching_up = gateway.get("chains/TCS"), frames(socket, 1)[0]
        gateway.wait_for(200)
        yield gateway


def command(gateway, *arguments):
    arguments = [sys.executable, "-m", "nsebus", *arguments]
    done = subprocess.run(arguments, env=gateway.environment, capture_output=True, text=True)
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_it_refuses_until_it_has_caught_up(gateway):
    reply, frame = gateway.before_catching_up
    assert (reply.status_code, frame["event"]) == (503, "error") and "Kafka" in reply.json()["detail"]


def test_every_route_gives_records_as_tail_prints_them(gateway):
    span = {"instrument": FUTURE, "interval": "1m"}
    served = [
        *(
            record
            for route in ("latest", "instruments", "shareholding", "results")
            for record in gateway.records(route)
        ),
        *gateway.records("announcements"),
        *gateway.records("bars", **span, date=FRIDAY),
        *gateway.records("bars", **span),
    ]
    names = ("latest", "instruments", "shareholding", "results", "corporate.announcement", "bars.1m")
    tailed = command(gateway, "tail", *names, "--from", "start", "--to", "end")

    assert len(served) == 33 and sorted(map(json.dumps, served)) == sorted(map(json.dumps, tailed))
    assert [gateway.get("chains/TCS").json()["strikes"]] == [
        c["strikes"] for c in command(gateway, "chain", "TCS", "--json")
    ]
    assert gateway.get("status").json().keys() == command(gateway, "status", "--json")[0].keys()


def test_filters_ranges_and_pages(gateway):
    def found(route, field, **parameters):
        return [record[field] for record in gateway.records(route, **parameters)]

    def closes(**span):
        return [int(float(each)) for each in found("bars", "close", instrument=FUTURE, interval="1m", **span)]

    assert len(gateway.get("latest", limit=500).json()["records"]) == 3
    assert found("latest", "instrument", instrument=["M&M1", "NONE"], symbol="TCS", limit=1)[::2] == [
        "M&M1",
        FUTURE,
    ]
    assert (len(found("instruments", "symbol", q="mahindra")), found("latest", "symbol", source="b")) == (
        5,
        [],
    )
    assert closes(**{"from": f"{FRIDAY}T09:17", "to": f"{DAY}T09:18+05:30"}) == [102, 103, 100, 101, 102]
    assert (closes(**{"from": f"{DAY}T03:47Z"}), closes(date=DAY + timedelta(1))) == ([102, 103], [])
    assert found("announcements", "raw_offset", symbol="INFY", order="newest", limit=1) == [8, 6, 4, 2, 0]


@pytest.mark.parametrize(
    ("route", "status", "says"),
    [
        ("bars?instrument=A&interval=7q", 422, "no interval '7q'; use 1m, 5m"),
        ("bars?interval=1m&date=soon", 422, "instrument is missing; add it. date cannot be 'soon'"),
        ("bars?instrument=A&interval=1m&from=2024-11-02&to=2024-11-01", 422, "ends before it starts"),
        ("bars?instrument=A&interval=1m&from=2024-11-02&to=2024-11-02", 422, "the range is empty"),
        ("bars?instrument=TSC28NOV24FUT&interval=1m", 404, f"did you mean {FUTURE}"),
        (f"bars?instrument={FUTURE}&instrument=A&interval=1m&date={DAY}", 404, "is named A;"),
        ("latest?instrumnet=A", 422, "no parameter 'instrumnet'"),
        ("latest?symbol=1&symbol=2&symbol=3&symbol=4&symbol=5", 422, "at most 4"),
        ("chains/TCS?expiry=2024-11-29", 404, "use 2024-11-28"),
    ],
)
def test_a_bad_request_names_its_cause(gateway, route, status, says):
    reply = gateway.get(route)
    assert (reply.status_code, says in reply.json()["detail"]) == (status, True), reply.text


def test_each_named_instrument_has_its_newest_day_of_bars_even_if_it_has_expired(gateway):
    for topic in ("bars.1m", "bars.5m"):
        gateway.publish(topic, bar("ITC08NOV24FUT", 0, FRIDAY))
    bars = gateway.records("bars", instrument=["ITC08NOV24FUT", FUTURE, "M&M1"], interval="1m")

    assert [(each["instrument"], each["trade_date"]) for each in bars] == [
        ("ITC08NOV24FUT", str(FRIDAY)),
        *[(FUTURE, str(DAY))] * 4,
    ]


def test_movers_sort_by_any_number_across_pages(gateway):
    moves = {"UP": 10.0, "FLAT": 0.0, "NEW": None, "DOWN": -20.0, "EDGE": 1.0}
    gateway.publish("latest", *(instrument(name, "MOVE", change_pct=pct) for name, pct in moves.items()))
    wait_until(lambda: len(gateway.records("latest", symbol="MOVE")) == 5)

    def names(**parameters):
        return [each["instrument"] for each in gateway.records("latest", symbol="MOVE", **parameters)]

    assert names(sort="-change_pct") == ["UP", "EDGE", "FLAT", "DOWN", "NEW"]
    assert (names(sort="change_pct", q="e"), names(date=FRIDAY)) == (["EDGE", "NEW"], [])
    assert "did you mean change_pct" in gateway.get("latest", sort="-chnge_pct").text


def test_holders_come_from_each_companys_newest_filing_under_any_of_its_names(gateway):
    def filing(symbol, as_on, shares):
        holders = [
            {"name": name, "group": "PUBLIC", "shares": shares} for name in ("Life Insurance", "Other")
        ]
        fields = {"symbol": symbol, "as_on_date": as_on, "trade_date": as_on, "holders": holders}
        return fields | {"key": f"{symbol}|{as_on}", "source": "v1"}

    march, june = date(2024, 3, 31), date(2024, 6, 30)
    rename = {"previous_instrument": "OLD-EQ", "previous_symbol": "OLD", "series": "EQ"}
    gateway.publish("links", instrument("NEW-EQ", "NEW", trade_date=date(2024, 5, 2), **rename))
    gateway.publish("shareholding", filing("ITC", june, 2), filing("ITC", march, 1))
    gateway.publish("shareholding", filing("OLD", march, 3), filing("NEW", june, 4))

    def held():
        return [(each["symbol"], each["shares"]) for each in gateway.records("holders", q="insur LIFE")]

    wait_until(lambda: held() == [("ITC", 2), ("NEW", 4)])
    assert [each["symbol"] for each in gateway.records("shareholding", symbol="old")] == ["NEW", "OLD"]


def test_a_symbol_with_a_slash_has_its_chain(gateway):
    gateway.publish("instruments", instrument("A/B28NOV244000CE", "A/B", **CALL))
    for spelling in ("A/B", "A%2FB"):
        wait_until(lambda: gateway.get(f"chains/{spelling}").json().get("symbol") == "A/B")  # noqa: B023


def test_the_description_holds_under_schemathesis(gateway, tmp_path):
    # A schema cannot say that a date excludes a range, or that a range must not be reversed.
    (tmp_path / "schemathesis.toml").write_text(
        '[[operations]]\ninclude-path = "/v1/bars"\n'
        'checks.positive_data_acceptance.expected-statuses = ["200", "404", "422"]\n'
        '[parameters]\n"path.symbol" = "TCS"\n"query.as_of" = "2024-11-11"\n'
    )
    options = [
        "--checks=all",
        "--phases=fuzzing",
        "--max-examples=10",
        "--seed=1",
        "--suppress-health-check=all",
        "--request-timeout=90",
    ]
    done = subprocess.run(
        [
            *find_tool("schemathesis"),
            "run",
            f"{gateway.url}/openapi.json",
            *options,
            f"-HAuthorization:Bearer {TOKEN}",
        ],
        env=os.environ | {"no_proxy": "127.0.0.1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Tested: 11" in done.stdout, done.stdout + done.stderr


def test_the_token_is_asked_for_and_never_logged(gateway):
    assert gateway.get("latest", headers={}, token=TOKEN).status_code == 401
    with pytest.raises(InvalidStatus, match="401"):
        gateway.socket("topic=latest", additional_headers={})
    from_a_site = gateway.get("latest", headers={"Origin": "https://desk.example"})
    assert (from_a_site.status_code, from_a_site.headers["access-control-allow-origin"]) == (401, "*")
    assert TOKEN not in gateway.log.read_text()


@pytest.mark.parametrize(
    ("query", "says"),
    [
        ("topic=raw.fo", "no topic"),
        ("topic=internal.checkpoints", "no topic"),
        ("topic=other.latest", "no topic"),
        ("topic=gap&symbol=TCS", "have no symbol"),
        ("symbol=TCS", "topic is missing"),
    ],
)
def test_a_socket_is_refused_with_the_reason(gateway, query, says):
    with gateway.socket(query) as socket:
        assert says in frames(socket, 1)[0]["detail"]
        with pytest.raises(ConnectionClosed, match="1008"):
            socket.recv(60)


def test_one_reader_serves_sockets_up_to_the_limit_without_dead_letters_bytes(gateway):
    with ExitStack() as stack:
        *sockets, spare = [stack.enter_context(gateway.socket("topic=dead-letter")) for _ in range(7)]
        assert "max_sockets" in frames(spare, 1)[0]["detail"]
        gateway.publish("dead-letter", {"source": "fo", "reason": "CHECKSUM", "data": b"NSE's bytes"})
        letters = [frames(socket, 1)[0] for socket in sockets]

    assert [(letter["reason"], "data" in letter) for letter in letters] == [("CHECKSUM", False)] * 6
    assert 'nsebus_gateway_read_total{topic="dead-letter"} 1.0' in gateway.metrics()


def test_a_socket_gets_current_values_then_updates_and_deletions_past_a_stray(gateway):
    first, second = (instrument(name, "SBIN") for name in ("SBIN1", "SBIN2"))
    gateway.publish("latest", first)
    wait_until(lambda: gateway.records("latest", symbol="SBIN"))
    with gateway.socket("topic=latest&symbol=SBIN") as socket:
        assert [each.get("event") or each["instrument"] for each in frames(socket, 2)] == [
            "SBIN1",
            "caught_up",
        ]
        producer = gateway.bus.producer()
        for partition in (0, 1):
            producer.produce(gateway.bus.topic("latest"), b"junk", first["key"], partition)
        producer.flush()
        gateway.publish("latest", instrument("OTHER", "OTHER"), second)
        assert frames(socket, 1)[0]["instrument"] == "SBIN2"
        gateway.publish("latest", *deleted(first))
        (deletion,) = frames(socket, 1)

    assert (deletion["event"], deletion["key"], deletion["instrument"]) == ("delete", "fo|SBIN1", "SBIN1")
    assert [each["instrument"] for each in gateway.records("latest", symbol="SBIN")] == ["SBIN2"]


def test_when_a_wrong_day_is_retracted_the_day_before_is_today_again(gateway):
    def current_starts():
        with gateway.socket("topic=bars.5m&symbol=TCS") as socket:
            return [each["start"][:10] for each in iter(lambda: frames(socket, 1)[0], {"event": "caught_up"})]

    right, wrong = bar(FUTURE, 0), bar(FUTURE, 0, DAY + timedelta(30))
    with gateway.socket("topic=bars.5m&symbol=TCS") as socket:
        gateway.publish("bars.5m", right, wrong, *deleted(wrong))
        *_, deletion = frames(socket, 4)
        wait_until(lambda: current_starts() == [str(DAY)])
        gateway.publish("bars.5m", bar(FUTURE, 5))
        assert frames(socket, 1)[0]["start"] == f"{DAY}T09:20:00+05:30"  # and nothing came twice

    assert (deletion["event"], deletion["start"]) == ("delete", wrong["start"].isoformat())


def test_retractions_and_repairs_reach_sockets_and_replies(gateway):
    with gateway.socket("topic=corporate.announcement&symbol=TCS") as socket:
        gateway.publish("retractions", {"source": "v1", "trade_date": DAY, "raw_offset": 20})
        (retraction,) = frames(socket, 1)
        gateway.publish("corporate.announcement", announcement(20, "TCS"), announcement(21, "TCS"))
        (loaded_again,) = frames(socket, 1)
        gateway.publish("repairs", {"source": "v1", "trade_date": DAY})
        (repair,) = frames(socket, 1)

    assert [retraction[name] for name in ("event", "trade_date", "raw_offset")] == [
        "retraction",
        str(DAY),
        20,
    ]
    assert (gateway.records("announcements"), repair["event"]) == ([loaded_again], "repair")


def test_a_socket_that_does_not_read_is_closed_and_holds_up_no_other(gateway):
    narrow = Socket()
    narrow.setsockopt(SOL_SOCKET, SO_RCVBUF, 4096)
    narrow.connect(("127.0.0.1", gateway.port))
    with (
        gateway.socket("topic=fo.quote", sock=narrow, max_queue=1) as slow,
        gateway.socket("topic=fo.quote") as quick,
    ):
        for first in range(0, 3000, 500):  # long records fill the kernel's buffers sooner
            gateway.publish("fo.quote", *quotes(500, first, symbol="S" * 8000))
            assert {each["sequence"] for each in frames(quick, 500)} == set(range(first, first + 500))
        while "event" not in (last := frames(slow, 1)[0]):
            pass

    assert "too slow" in last["detail"]


def test_damage_that_shows_only_in_a_frame_costs_a_socket_no_other_record(gateway):
    bus, records = gateway.bus, quotes(3, instrument="WIPRO1", market_type="DAMAGE")
    values = [bus.schemas.write("fo.quote", blank("fo.quote") | each) for each in records]
    values[1] = values[1].replace(b"DAMAGE", b"DAM\xffGE")
    with gateway.socket("topic=fo.quote&instrument=WIPRO1") as socket:
        producer = bus.producer()
        for value in values:
            producer.produce(bus.topic("fo.quote"), value, "WIPRO1", 0)
        producer.flush()
        assert [each.get("sequence") for each in frames(socket, 2)] == [1, 3]


def test_the_documented_curl_and_node_examples(gateway):
    page = (ROOT / "docs/gateway.md").read_text().replace("http://127.0.0.1:8080", gateway.url)
    environment = gateway.environment | {"no_proxy": "127.0.0.1"}
    lines = re.findall(r"^curl .*", page, re.MULTILINE)
    assert len(lines) > 3
    for line in lines:
        with_token = line if "Authorization" in line else f"{line} -H 'Authorization: Bearer {TOKEN}'"
        reply = json.loads(subprocess.check_output(["sh", "-c", with_token], env=environment))
        assert reply.get("records") or reply.get("strikes"), line

    node = [
        *find_tool("node"),
        "--experimental-websocket",
        ROOT / "examples/gateway_client.mjs",
        gateway.url,
        "M&M",
    ]
    with subprocess.Popen(node, env=environment, stdout=subprocess.PIPE, text=True) as process:
        printed = [process.stdout.readline().strip() for _ in range(7)]
        process.kill()
    assert printed == ["M&M has 5 instruments", *(f"M&M{n} 100.0500" for n in range(5)), "caught_up"]


def test_it_outlasts_an_outage_and_says_that_it_is_stale(gateway, link):
    def wait_for_event(name):
        wait_until(lambda: frames(socket, 1, with_staleness=True)[0].get("event") == name)

    wait_until(lambda: "stale_since" not in gateway.get("latest").json())
    with gateway.socket("topic=latest&symbol=LT") as socket:
        with link.cut():
            gateway.publish("latest", instrument("LT1", "LT"))
            wait_for_event("stale")
            reply = gateway.get("latest", symbol="TCS").json()
            assert len(reply["records"]) == 2 and reply["stale_since"]
        assert frames(socket, 1)[0]["instrument"] == "LT1"
        wait_for_event("fresh")


def test_status_outlasts_the_loss_of_every_connection_to_kafka(gateway, link):
    before = gateway.get("status").json()["at"]
    with link.cut():
        pass
    wait_until(lambda: gateway.get("status").json().get("at", before) > before)


def test_gateways_share_a_port_only_when_told_to(kafka, tmp_path):
    with gateway_on(kafka, tmp_path) as first, gateway_on(kafka, tmp_path) as second:
        second.port = first.port
        second.url = first.url
        first.start("--reuse-port")
        first.wait_for(200)
        second.start()
        assert second.process.wait(60) != 0 and str(first.port) in second.log.read_text()
        second.start("--reuse-port")
        wait_until(lambda: second.log.read_text().count('"serving"') == 2)
        first.stop()
        assert second.get("chains/NONE").status_code in (404, 503)


def test_a_deleted_topic_is_refused_alone_and_sigterm_stops_it_cleanly(gateway):
    results = gateway.bus.topic("results")
    with gateway.socket("topic=results") as socket:
        frames(socket, 2)
        gateway.bus.admin.delete_topics([results])[results].result()
        assert results in frames(socket, 1)[0]["detail"]
    assert [gateway.get(route).status_code for route in ("results", "latest")] == [503, 200]

    with gateway.socket("topic=latest&symbol=NONE"):
        assert gateway.stop() == 0
    assert "Traceback" not in gateway.log.read_text()
