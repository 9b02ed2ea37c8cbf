import re
import subprocess
import sys
import tomllib
from datetime import date, datetime, timedelta
from decimal import Decimal
from itertools import islice
from pathlib import Path

import pytest

from nsebus.avro.framing import AvroCodec
from nsebus.base.addresses import Addresses
from nsebus.base.clock import IST, MINUTE, now, to_datetime
from nsebus.base.naming import partition_of
from nsebus.base.version import VERSION
from nsebus.bus.schema_files import bundled
from nsebus.client import DataError, IncompleteError, SetupError, records, subscribe, topics
from nsebus.reader.cursor import Cursor
from nsebus.reader.plan import make_plan
from nsebus.reader.selection import Selection
from nsebus.reader.stream import find_stream
from nsebus.registry.server import SchemaCatalogue, handler_for
from nsebus.runtime.service import serve_http
from tests.support.records import DAY, NAMES, blank, expire, publish, quotes, send, transaction


def numbers(bus, **options):
    with subscribe("fo.quote", settings=bus.settings, **{"end": "end"} | options) as subscription:
        return sorted(quote.sequence for quote in subscription)


def test_records_are_typed_and_exact(bus):
    at = datetime(2024, 11, 11, 9, 15, 1, 5, tzinfo=IST)
    publish(bus, "fo.quote", quotes(1, ts_event=at, last_price=Decimal("24000.05")))
    publish(bus, "fo.contract", [{"markets": [{"market_type": "N", "eligible": True, "open": False}]}])
    options = {"servers": bus.servers, "prefix": bus.settings.prefix, "end": "end"}
    with subscribe(topics.FO_QUOTE, **options) as subscription:
        [quote] = subscription
    assert isinstance(quote, records.fo.Quote)
    assert (quote.last_price, quote.ts_event, quote.trade_date) == (Decimal("24000.05"), at, DAY)
    with subscribe(bus.topic("fo.contract"), **options) as subscription:
        assert next(subscription).markets == [records.fo.MarketPart("N", True, False)]


def test_history_runs_into_live_data_and_aborted_records_are_never_seen(bus):
    publish(bus, "fo.quote", quotes(30))
    with transaction(bus, aborted=True) as producer:
        send(bus, producer, "fo.quote", quotes(10, first=900))
    assert numbers(bus) == [*range(1, 31)]
    with (
        subscribe("fo.quote", settings=bus.settings, start="start") as whole,
        subscribe("fo.quote", settings=bus.settings) as live,
    ):
        seen = [next(whole).sequence for _ in range(5)]
        with transaction(bus) as producer:
            send(bus, producer, "fo.quote", quotes(30, first=31))
        seen += [quote.sequence for quote in islice(whole, 55)]
        assert sorted(seen) == [*range(1, 61)]
        assert [n for n in seen if n % len(NAMES) == 1] == [*range(1, 61, len(NAMES))]
        assert sorted(quote.sequence for quote in islice(live, 30)) == [*range(31, 61)]
        assert whole.poll(0.05) is None


def test_instruments_sources_dates_and_offsets_select(bus):
    publish(bus, "fo.quote", quotes(12))
    publish(bus, "fo.quote", quotes(6, first=13, source="other", trade_date=date(2024, 11, 12)))
    assert numbers(bus, instruments=NAMES[1]) == [1, 7, 13]
    assert numbers(bus, source="other") == numbers(bus, trade_date=date(2024, 11, 12)) == [*range(13, 19)]
    assert numbers(bus, instruments=[NAMES[1]], trade_date=DAY) == [1, 7]
    with subscribe("fo.quote", settings=bus.settings, instruments=[NAMES[1]]) as one:
        assert one.positions.keys() == {partition_of(NAMES[1], 3)}
    with subscribe("fo.quote", settings=bus.settings, start="start") as first:
        seen = [quote.sequence for quote in islice(first, 7)]
        positions = first.positions
    assert numbers(bus, end=positions) == sorted(seen)
    assert sorted(seen + numbers(bus, start=positions)) == [*range(1, 19)]


def test_times_go_by_receipt_even_where_a_back_fill_came_later(bus):
    recent, old = to_datetime(now()), datetime(2024, 11, 11, 9, 15, tzinfo=IST)
    for n, at in enumerate((recent - timedelta(seconds=60), recent, old, old + timedelta(hours=1))):
        publish(bus, "fo.quote", quotes(6, first=1 + 6 * n, ts_recv=at))
    assert numbers(bus, start=recent) == [*range(7, 13)]
    assert numbers(bus, start=old, end=recent) == [*range(1, 7), *range(13, 25)]
    with pytest.raises(SetupError, match="it keeps 2024-11-11T09:15"):
        numbers(bus, start=recent + timedelta(seconds=1))
    assert numbers(bus, start="9:00", end="2024-11-11T04:45:00Z", trade_date=DAY) == [*range(13, 19)]


def test_what_is_outside_the_kept_range_is_refused_with_that_range(bus):
    at = to_datetime(now())
    publish(
        bus,
        "fo.market-status",
        [{"source": "fo", "trade_date": DAY, "sequence": n, "ts_recv": at} for n in range(10)],
    )
    times = re.escape(f"keeps {at.isoformat()} to {at.isoformat()}")

    def read(**options):
        with subscribe("fo.market-status", settings=bus.settings, **{"end": "end"} | options) as statuses:
            return [status.sequence for status in statuses]

    assert len(read(start="2001-01-01")) == 10  # nothing has expired, so nothing is missed
    for options in ({"start": "2101-01-01"}, {"end": "2001-01-01"}):
        with pytest.raises(SetupError, match=times):
            read(**options)
    assert read(start=at + timedelta(seconds=1)) == []
    expire(bus, "fo.market-status", 4)
    for options in ({"start": 3}, {"start": 11}, {"start": "-1"}, {"end": 2}, {"start": {0: 11}}):
        with pytest.raises(SetupError, match="keeps offsets 4 to 10"):
            read(**options)
    with pytest.raises(IncompleteError, match=f"fo on {DAY} is not whole"):
        read(start=at - timedelta(hours=1))
    assert read(start=5, end=7) == [5, 6]


def test_each_keys_current_value_comes_first_and_then_its_updates(bus):
    def state(name, version, **more):
        return {"instrument": name, "key": f"fo|{name}", "version": version} | more

    first, second, third = NAMES[:3]
    publish(bus, "latest", [state(name, version) for version in (1, 2) for name in (first, second, third)])
    publish(bus, "latest", [state(third, 0, tombstone=True)])
    deleted = []
    with subscribe(topics.LATEST, settings=bus.settings, latest=True, on_delete=deleted.append) as latest:
        assert {(each.instrument, each.version) for each in islice(latest, 2)} == {(first, 2), (second, 2)}
        publish(bus, "latest", [state(first, 3), state(first, 0, tombstone=True), state(first, 4)])
        assert [each.version for each in islice(latest, 2)] == [3, 4]
    assert deleted == [f"fo|{first}"]


def test_older_and_newer_schemas_are_read_and_foreign_records_are_named(bus, monkeypatch):
    current = bundled()["fo.quote"][-1]
    fields = current.schema["fields"]
    older = current.schema | {"fields": [field for field in fields if field["name"] != "bid_price"]}
    newer = current.schema | {"fields": [{"name": "venue", "type": ["null", "string"]}, *fields]}
    versions = [current._replace(id=9001, schema=older), current._replace(id=9002, schema=newer), current]
    monkeypatch.setitem(bundled(), "fo.quote", versions)
    quote = blank("fo.quote") | {"bid_price": Decimal(5), "ask_price": Decimal(6), "venue": "NSE"}
    values = [AvroCodec(older, 9001).write(quote), AvroCodec(newer, 9002).write(quote), b"junk"]
    values += [bus.schemas.write("gap", blank("gap")), AvroCodec(newer, 9003).write(quote)]
    producer = bus.producer()
    for value in values:
        producer.produce(bus.topic("fo.quote"), value, partition=0)
    producer.flush()
    with subscribe("fo.quote", settings=bus.settings, end="end") as subscription:
        assert [(each.bid_price, each.ask_price) for each in islice(subscription, 2)] == [(None, 6), (5, 6)]
        for error, says in ((DataError, "not Avro"), (SetupError, "registry.url"), (SetupError, "upgrade")):
            with pytest.raises(error, match=says):
                next(subscription)


def test_a_schema_newer_than_the_client_comes_from_the_local_schema_server(bus, monkeypatch):
    current = bundled()["gap"][-1]
    newer = current.schema | {
        "fields": [{"name": "venue", "type": ["null", "string"]}, *current.schema["fields"]]
    }
    with monkeypatch.context() as newer_release:
        newer_release.setitem(bundled(), "gap", [current._replace(id=9001, schema=newer)])
        handler = handler_for(SchemaCatalogue(bus.settings))
    producer = bus.producer()
    producer.produce(
        bus.topic("gap"), AvroCodec(newer, 9001).write(blank("gap") | {"venue": "NSE", "last": 7})
    )
    producer.flush()
    with serve_http("127.0.0.1", 0, handler, "port") as port:
        Addresses(registry=f"http://127.0.0.1:{port}").write()
        with subscribe(topics.GAP, settings=bus.settings, end="end") as gaps:
            assert [gap.last for gap in gaps] == [7]


def test_an_end_that_is_still_to_come_is_waited_for(bus):
    end, clock = to_datetime(now()) + timedelta(hours=1), [now()]
    plan = make_plan(find_stream(bus, "fo.quote"), Selection(end=end, waits=True))
    with Cursor(plan, clock=lambda: clock[0]) as cursor:
        assert (cursor.fetch(0.05), cursor.done) == ([], False)
        publish(bus, "fo.quote", quotes(6) + quotes(6, ts_recv=end))
        clock[0] += 61 * MINUTE
        assert sum(map(len, cursor.batches())) == 6


def test_mistakes_are_explained(bus):
    for topic, options, says in (
        ("fo.qoute", {}, "did you mean fo.quote"),
        ("quote", {}, "fo.quote"),
        ("gap", {"instruments": ["X"]}, "have no instrument"),
        ("fo.quote", {"instruments": []}, "is empty"),
        ("fo.quote", {"start": "noon"}, "no position"),
        ("fo.quote", {"start": DAY}, "trade_date"),
        ("fo.quote", {"start": {7: 0}}, "no partition 7"),
        ("fo.quote", {"start": "10:00", "end": "09:00"}, "ends before it starts"),
    ):
        with pytest.raises(SetupError, match=says):
            subscribe(topic, settings=bus.settings, **options)
    with pytest.raises(TypeError, match="no option instrument;"):
        subscribe("fo.quote", instrument="X")


def test_the_client_package_keeps_in_step_with_the_project():
    root = Path(__file__).parents[2]
    whole, client = (
        tomllib.loads((root / folder / "pyproject.toml").read_text())["project"]
        for folder in (".", "packages/client")
    )
    assert client["dynamic"] == whole["dynamic"] == ["version"]
    assert f"nsebus-client=={VERSION}" in whole["dependencies"]


def test_importing_the_client_needs_no_library_and_no_compiled_module_of_the_services():
    code = (
        "import sys, confluent_kafka.admin, fastavro, pydantic; pydantic.create_model('M', x=(int, 1));"
        "sys.modules['nsebus.avro._rows'] = None; before = set(sys.modules); import nsebus.client;"
        "print(*(name for name in sys.modules.keys() - before if getattr(sys.modules[name], '__file__', '')))"
    )
    names = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    packages = {name.split(".")[0] for name in names if not name.startswith("_")} - sys.stdlib_module_names
    assert packages <= {"nsebus", "confluent_kafka", "pydantic"}
    assert [name for name in names if name.startswith("nsebus.") and "._" in name] == []
