"""What a chart or an analyst asks for, on a simulated week that went through the real services."""

import re
from decimal import Decimal

import pytest
from confluent_kafka import OFFSET_END
from playwright.sync_api import expect

from nsebus.base.clock import IST
from nsebus.client import history, option_chain
from nsebus.core.provision import provision
from tests.gateway.browser import enter
from tests.gateway.support import TOKEN, gateway_on
from tests.support.processes import Commands, wait_until
from tests.support.records import expire

WEEK = [f"2025-11-{day}" for day in range(10, 15)]
MONDAY, TUESDAY, WEDNESDAY, THURSDAY, FRIDAY = WEEK
SMALL = ("--contracts", 300, "--quotes", 1500, "--securities", 6, "--minutes", 4, "--companies", 2)


@pytest.fixture(scope="module")
def gateway(kafka, tmp_path_factory):
    folder = tmp_path_factory.mktemp("gateway")
    commands = Commands(folder)
    with gateway_on(kafka, folder, TOKEN, intervals=("1m", "1d"), max_records=7) as gateway:

        def run(*arguments):
            done = commands.run(*arguments, env=gateway.environment)
            assert done.returncode == 0, done.stdout + done.stderr

        gateway.run = run
        try:
            commands.start("decode", env=gateway.environment)
            commands.start("process", env=gateway.environment)
            gateway.start()
            feeds = ("--feed", "fo", "--feed", "stockwise", "--feed", "corporate-v1")
            week = folder / "week"
            run("simulate", *feeds, *SMALL, "--date", MONDAY, "--days", 5, "--changes", "--output", week)
            for day in (MONDAY, FRIDAY):
                run("ingest", week / f"corporate-v1-{day}.bin", "--feed", "corporate-v1", "--date", day)
            run("ingest", *sorted(week.glob("fo-*")), "--feed", "fo")
            run("ingest", week / "stockwise", "--feed", "stockwise", "--wait")
            gateway.wait_for(200)
            yield gateway
        finally:
            commands.close()


def served(gateway, instrument, interval="1m", **parameters):
    bars = gateway.records("bars", instrument=instrument, interval=interval, **parameters)
    return [(bar["instrument"], bar["start"], Decimal(bar["close"]), bar["volume"]) for bar in bars]


def read(gateway, instrument, topic="bars.1m", **options):
    """The same from the client, which has tests of its own."""
    bars = history(topic, [instrument], exact=True, settings=gateway.bus.settings, **options).to_pylist()
    return [
        (bar["instrument"], bar["start"].astimezone(IST).isoformat(), bar["close"], bar["volume"])
        for bar in bars
    ]


def test_the_last_bars_reach_across_days_and_names(gateway):
    every = read(gateway, "RENAMED3-EQ")
    assert {name for name, *_ in every} == {"SAMPLE-3-EQ", "RENAMED3-EQ"}
    with gateway.socket("topic=bars.1m&symbol=NONE"):  # today's are in memory from here on
        assert served(gateway, "RENAMED3-EQ") == [bar for bar in every if bar[1] >= FRIDAY]
        assert served(gateway, "RENAMED3-EQ", last=2) == every[-2:]
        assert served(gateway, "RENAMED3-EQ", last=7) == every[-7:]
        assert served(gateway, "RENAMED3-EQ", **{"from": every[-9][1]}) == every[-9:]
    assert served(gateway, "SAMPLE-3-EQ", last=6, to=every[7][1]) == every[1:7]
    assert served(gateway, "RENAMED3-EQ", last=1000, to=TUESDAY) == [bar for bar in every if bar[1] < TUESDAY]


def test_bars_are_adjusted_summed_and_continuous_as_the_clients_are(gateway):
    adjusted = read(gateway, "SAMPLE1-EQ", "bars.1d", adjust=True)
    assert served(gateway, "SAMPLE1-EQ", "1d", last=5, adjust=True) == adjusted
    assert adjusted[0][2] < served(gateway, "SAMPLE1-EQ", "1d", date=MONDAY)[0][2]
    (week,) = served(gateway, "SAMPLE1-EQ", "1w", last=5, adjust=True)
    assert week[2:] == (adjusted[-1][2], sum(volume for *_, volume in adjusted))
    assert served(gateway, "SAMPLE1-EQ", "2m", last=3) == read(gateway, "SAMPLE1-EQ", interval="2m")[-3:]
    assert served(gateway, "NIFTY-I", "1d", last=3) == read(gateway, "NIFTY-I", "bars.1d")[-3:] != []


def test_chains_and_filings_come_as_they_stood(gateway):
    then = gateway.get("chains/SAMPLE1", as_of=WEDNESDAY).json()
    expected = option_chain("SAMPLE1", as_of=WEDNESDAY, settings=gateway.bus.settings)
    assert [Decimal(each["strike_price"]) for each in then["strikes"]] == [
        e.strike_price for e in expected.strikes
    ]
    assert (
        then["strikes"][0]["strike_price"]
        != gateway.get("chains/SAMPLE1").json()["strikes"][0]["strike_price"]
    )
    assert (
        gateway.get("chains/SAMPLE1", gateway.client("desk", "stockwise"), as_of=WEDNESDAY).status_code == 404
    )
    for route in ("shareholding", "results"):
        assert {each["trade_date"] for each in gateway.records(route, as_of=WEDNESDAY)} == {MONDAY}
        assert gateway.records(route, as_of="2025-11-07") == []
        assert gateway.records(route, as_of=FRIDAY, headers=gateway.client("desk", "fo")) == []


def test_expiry_changes_no_answer_about_archived_days_and_a_lost_day_is_refused(gateway):
    def answers():
        return (
            served(gateway, "SAMPLE1-EQ"),
            served(gateway, "SAMPLE1-EQ", last=9),
            gateway.records("announcements"),
        )

    before = answers()
    gateway.run("archive")
    gateway.stop()
    for topic in ("bars.1m", "corporate.announcement"):
        expire(gateway.bus, topic, OFFSET_END)
    results = gateway.bus.topic("results")
    gateway.bus.admin.delete_topics([results])[results].result()
    wait_until(lambda: "results" not in gateway.bus.partition_counts())
    provision(gateway.bus)
    gateway.start()
    gateway.wait_for(200)
    assert answers() == before and all(before)
    lost = gateway.get("results")
    assert (lost.status_code, "run nsebus restore" in lost.text) == (410, True)
    assert gateway.get("results", partial=True).json()["incomplete"][0]["topic"] == "results"

    next(gateway.log.parent.glob(f"archive/*/bars.1m/trade_date={MONDAY}/stockwise.parquet")).unlink()
    assert served(gateway, "SAMPLE1-EQ", last=9) == before[1]
    span = {"instrument": "SAMPLE1-EQ", "interval": "1m", "from": MONDAY, "to": WEDNESDAY}
    for asked in (span, span | {"last": 100}):
        refused = gateway.get("bars", **asked)
        assert (refused.status_code, MONDAY in refused.json()["detail"]) == (410, True)
        part = gateway.get("bars", **asked, partial=True).json()
        assert {bar["trade_date"] for bar in part["records"]} == {TUESDAY}
        assert [(day["source"], day["trade_date"]) for day in part["incomplete"]] == [("stockwise", MONDAY)]
    days = gateway.records("days", headers=gateway.client("desk", "stockwise"))
    assert [(day["trade_date"], day["whole"]) for day in days] == [(day, day != MONDAY) for day in WEEK]

    expire(gateway.bus, "fo.open-interest", OFFSET_END)
    for file in gateway.log.parent.glob(f"archive/*/fo.open-interest/trade_date={TUESDAY}/*.parquet"):
        file.unlink()
    assert gateway.get("chains/SAMPLE1", as_of=TUESDAY).status_code == 410
    lacking = gateway.get("chains/SAMPLE1", as_of=TUESDAY, partial=True).json()["incomplete"]
    assert [(day["topic"], day["trade_date"]) for day in lacking] == [("fo.open-interest", TUESDAY)]


def test_the_page_shows_movers_days_and_archived_bars_and_drops_a_retracted_day(gateway, page):
    enter(page, "health")
    expect(page.locator(".days tr", has_text=f"{MONDAY}stockwise")).to_contain_text("Not whole")
    expect(page.locator(".source h2", has_text="stockwise")).to_contain_text("No receiver")
    expect(page.locator(".source", has_text="stockwise")).to_contain_text(
        re.compile(r"Last data[-\d]{10} \d")
    )

    page.goto("/#movers?source=stockwise")
    best = gateway.records("latest", source="stockwise", date=FRIDAY, sort="-change_pct")[0]
    expect(page.locator("tbody tr").first).to_contain_text(f"+{best['change_pct']:.2f}%")

    page.goto("/#instrument?name=SAMPLE1-EQ")
    expect(page.locator(".readout")).to_contain_text(FRIDAY)
    expect(page.locator(".card .warn").last).to_contain_text(f"{MONDAY} is not whole")
    page.locator(".plot").press("Home")
    expect(page.locator(".readout")).to_contain_text(TUESDAY)
    page.get_by_role("link", name="1d").press("Enter")
    expect(page.locator(".candle")).to_have_count(5)
    gateway.run("retract", "stockwise", "--date", FRIDAY, "--yes")
    expect(page.locator(".candle")).to_have_count(4)
    expect(page.locator(".readout")).to_contain_text(THURSDAY)
