"""The page in headless Chromium, on one real gateway that asks for a token."""

import hashlib
import signal
from datetime import date, timedelta
from decimal import Decimal

import pytest
from playwright.sync_api import expect

from nsebus.base.clock import now, to_datetime
from nsebus.core.provision import ensure_raw_topic
from nsebus.receiver.notices import attachment_publisher
from tests.gateway.browser import enter
from tests.gateway.support import TOKEN, bar, deleted, gateway_on, instrument
from tests.support.records import DAY

FUTURE = "M&M28NOV24FUT"
MARKUP = '<img src="x" onerror="document.title = 1"> & <b>more</b>'


@pytest.fixture(scope="module")
def gateway(kafka, tmp_path_factory):
    with gateway_on(kafka, tmp_path_factory.mktemp("gateway"), TOKEN) as gateway:
        gateway.start()
        gateway.wait_for(200)
        yield gateway


def option(strike, kind, day, symbol="TCS", source="fo"):
    name = f"{symbol}{day}NOV24{strike}{kind}"
    terms = {"strike_price": Decimal(strike), "option_type": kind, "expiry_date": date(2024, 11, day)}
    return instrument(name, symbol, open_interest=strike * 50, source=source, key=f"{source}|{name}", **terms)


def announcement(subject, symbol="INFY", source="v1", day=DAY, **fields):
    texts = {"subject": subject, "details": subject}
    return {"source": source, "trade_date": day, "symbol": symbol} | texts | fields


def test_a_wrong_token_is_said_to_be_wrong_and_each_empty_view_says_so(page):
    problem = page.locator("#token-problem")
    enter(page, "announcements", "   ")
    expect(problem).to_contain_text("is empty")
    page.get_by_label("Token").fill("x" * 200_000)
    page.keyboard.press("Enter")
    expect(problem).to_contain_text("too long")
    page.keyboard.type("wrong\n")
    expect(problem).to_contain_text("The gateway refused that token")
    page.keyboard.type(f"{TOKEN}\n")
    expect(page.get_by_text("No announcement yet.")).to_be_visible()

    for view, says in (
        ("health", "No source yet."),
        ("movers", "No quote yet."),
        ("instrument", "No instrument yet."),
        ("instrument?name=NONE", "no known instrument is named NONE"),
        ("instrument?name=NONE&interval=7q", "no interval '7q'"),
        ("chain", "Give a symbol"),
        ("chain?symbol=NONE", "NONE has no option"),
        ("shareholding?symbol=NONE", "No filing from NONE"),
    ):
        page.goto(f"/#{view}")
        expect(page.locator("main")).to_contain_text(says)


def test_a_sources_card_names_its_trouble_and_an_earlier_days_gaps(page, gateway):
    ensure_raw_topic(gateway.bus, "fo", "fo")
    letter = {"source": "fo", "ts_recv": to_datetime(now()), "reason": "CHECKSUM", "explanation": MARKUP}
    gateway.publish("dead-letter", letter)
    gateway.publish(
        "gap", {"source": "fo", "trade_date": DAY, "stream": "fo", "first": 5, "last": 5, "state": "OPEN"}
    )
    enter(page, "health")
    expect(page.locator(".source", has_text="Not being decoded")).to_contain_text("1 CHECKSUM")
    expect(page.locator(".source")).to_contain_text(f"Open gaps1 on {DAY}")
    expect(page.locator(".problems")).to_contain_text(MARKUP)

    report = gateway.get("status").json() | {"decoders": [2], "problems": []}
    source = report["sources"][0]
    receiver = {"ts_status": report["at"], "connected": True}
    gap = {"trade_date": str(DAY), "stream": "fo", "first": 5, "last": 5}
    page.route("**/v1/status", lambda route: route.fulfill(json=report))
    for changes, says in (
        ({"receivers": []}, "No receiver"),
        ({"receivers": [receiver | {"ts_status": f"{DAY}T09:15:00+05:30"}]}, "Not reporting"),
        ({"receivers": [receiver]}, "An earlier day lacks data"),
        ({"gaps": [gap]}, f"on {DAY}, sequence number 5 of fo"),
    ):
        source |= changes
        page.reload()
        expect(page.locator(".source")).to_contain_text(says)


def test_an_instrument_is_found_and_read_by_keyboard_and_its_candles_are_live(page, gateway):
    gateway.publish("instruments", instrument(FUTURE, "M&M", description=f"Mahindra {MARKUP}"))
    gateway.publish("bars.1m", *(bar(FUTURE, n, close=95 + n, partial=n == 1) for n in range(3)))
    enter(page, "instrument")
    expect(page.locator(".matches")).to_contain_text(MARKUP)
    page.keyboard.press("Tab")
    page.keyboard.type("mahin")
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    expect(page.locator(".candle")).to_have_count(3)
    expect(page.locator(".candle.partial .flag")).to_have_count(1)

    for key in [*["Tab"] * 8, "ArrowLeft"]:  # the search, four intervals, two kinds of price, the chart
        page.keyboard.press(key)
    readout = f"{DAY} 09:16Open 100.00High 110.00Low 90.00Close 96.00Volume 10Partial"
    expect(page.locator(".readout")).to_have_text(readout)

    gateway.publish("bars.1m", bar(FUTURE, 3, closed=False), *deleted(bar(FUTURE, 1)))
    for _ in ("live", "from its link"):
        expect(page.locator(".candle.forming")).to_have_count(1)
        expect(page.locator(".candle.partial")).to_have_count(0)
        page.reload()


def test_the_chart_pans_back_across_days_and_scrolling_the_page_does_not_stop_it(page, gateway):
    def swipe(across, down):
        box = page.locator(".plot").bounding_box()
        for step, kind in enumerate(["touchStart", *["touchMove"] * 5]):
            point = {"x": box["x"] + 20 + across * step, "y": box["y"] + 150 + down * step}
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    friday = DAY - timedelta(3)
    gateway.publish("latest", instrument("LT-EQ", "LT", last_price=Decimal(101), change_pct=1.0))
    gateway.publish("bars.1m", *(bar("LT-EQ", n, day) for day in (friday, DAY) for n in range(200)))
    enter(page, "instrument?name=LT-EQ")
    readout = page.locator(".readout strong")
    expect(readout).to_have_text(f"{DAY} 12:34")
    expect(page.locator(".quote")).to_have_text("101.00 +1.00%")
    touch = page.context.new_cdp_session(page)

    swipe(0, -15)
    gateway.publish("bars.1m", bar("LT-EQ", 200))
    expect(readout).to_have_text(f"{DAY} 12:35")
    swipe(40, 0)
    expect(readout).to_contain_text(f"{DAY} 12:0")
    page.get_by_role("button", name="Back to the latest").click()
    expect(readout).to_have_text(f"{DAY} 12:35")

    page.locator(".plot").hover(position={"x": 5, "y": 100})
    page.mouse.down()
    page.mouse.move(5000, 400)
    page.mouse.up()
    expect(readout).to_contain_text(str(friday))
    while readout.inner_text() != f"{friday} 09:15":  # more than one request brings
        page.keyboard.press("Home")


def test_the_search_has_the_busiest_contracts_and_its_banner_goes_with_its_cause(page, gateway):
    quiet = (instrument(f"NIFTY{n}", "NIFTY", total_quantity=n) for n in range(20))
    gateway.publish("latest", *quiet, instrument("NIFTY28NOV2424000CE", "NIFTY", total_quantity=9000))
    enter(page, "instrument?name=NONE")
    page.route("**/v1/instruments?*", lambda route: route.fulfill(status=503, json={"detail": "it is busy"}))
    page.get_by_label("Instrument").fill("nifty")
    expect(page.locator("#banner")).to_have_text("Waiting: it is busy.")
    page.unroute("**/v1/instruments?*")

    expect(page.locator(".matches")).to_contain_text("NIFTY28NOV2424000CE")
    expect(page.locator("#banner")).to_be_hidden()


def test_the_chain_has_its_totals_and_expiries_and_keeps_the_keyboards_place(page, gateway):
    first, second = option(4000, "CE", 21), option(4100, "CE", 21)
    gateway.publish("latest-open-interest", first, second, option(3900, "PE", 28))
    gateway.publish(
        "latest", *(each | {"last_price": Decimal(5), "total_quantity": 7} for each in (first, second))
    )
    enter(page, "chain")
    page.get_by_label("Symbol").fill("tcs")
    page.keyboard.press("Enter")
    expect(page.locator("tbody th")).to_have_text(["4,000.00", "4,100.00"])
    expect(page.locator("tfoot td").first).to_have_text("4,05,000")
    expect(page.get_by_text("Volume: calls 14, puts 0")).to_be_visible()

    page.locator("tbody a").first.focus()
    gateway.publish("latest", first | {"last_price": Decimal(6), "total_quantity": 8})
    expect(page.locator("tbody a:focus")).to_have_text("6.00")
    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="The API")).to_be_focused()
    page.get_by_role("link", name="2024-11-28").press("Enter")
    expect(page.locator("tbody th")).to_have_text(["3,900.00"])


def test_what_two_sources_carry_can_be_seen_from_either(page, gateway):
    both = [option(strike, "CE", 28, "SBIN", source) for strike, source in ((800, "east"), (900, "west"))]
    gateway.publish("latest-open-interest", *both)
    for source, close in (("east", 91), ("west", 92)):
        own = bar("SBIN-EQ", 0, close=close, source=source)
        gateway.publish("bars.1m", own | {"key": own["key"].replace("fo", source, 1)})
        gateway.publish("latest", instrument("SBIN-EQ", "SBIN", source=source, key=f"{source}|SBIN-EQ"))
    enter(page, "chain?symbol=SBIN")
    for source, strike in (("west", "900.00"), ("east", "800.00")):
        page.get_by_role("link", name=source).click()
        expect(page.locator("tbody th")).to_have_text([strike])
    page.goto("/#instrument?name=SBIN-EQ")
    for source, close in (("west", "Close 92"), ("east", "Close 91")):
        page.get_by_role("link", name=source).click()
        expect(page.locator(".readout")).to_contain_text(close)


def test_announcements_come_live_as_text_and_go_when_retracted(page, gateway):
    gateway.publish("corporate.announcement", announcement("Dividend", source="wrong"))
    enter(page, "announcements")
    expect(page.locator("article p")).to_have_text(["Dividend"])
    gateway.publish("corporate.announcement", announcement(MARKUP, sequence=2))
    expect(page.locator("article p")).to_have_text([MARKUP, "Dividend"])
    expect(page.locator("main img, main b")).to_have_count(0)
    gateway.publish("retractions", {"source": "wrong", "trade_date": DAY})
    expect(page.locator("article p")).to_have_text([MARKUP])


def test_the_newest_announcement_is_on_top_all_can_be_read_and_news_moves_nothing(page, gateway):
    old = (announcement(f"Old {n}", "BAJAJ-AUTO", day=DAY - timedelta(7), sequence=n) for n in range(55))
    gateway.publish("corporate.announcement", announcement("Recent", "BAJAJFINSV"), *old)
    gateway.publish("corporate.announcement", announcement("Buyback", "TCS"))
    enter(page, "announcements?symbol=tcs")
    for name in ("tcs", "TCS-EQ"):
        page.goto(f"/#announcements?symbol={name}")
        expect(page.locator("article p")).to_have_text(["Buyback"])
    page.goto("/#announcements?symbol=bajaj")
    expect(page.locator("article")).to_have_count(50)
    expect(page.locator("article p").first).to_have_text("Recent")
    page.get_by_role("button", name="Show older").press("Enter")
    expect(page.locator("article p").last).to_have_text("Old 0")

    reading = page.locator("article a").nth(20)
    reading.focus()
    place = reading.bounding_box()
    gateway.publish("corporate.announcement", announcement("News", "BAJAJFINSV", sequence=9))
    expect(page.get_by_role("button", name="Show 1 new")).to_be_visible()
    expect(reading).to_be_focused()
    assert reading.bounding_box() == place
    page.get_by_role("button", name="Show 1 new").press("Enter")
    expect(page.locator("article p").first).to_have_text("News")


def test_an_attachment_is_a_download_whatever_its_name(page, gateway):
    name = 'a "b" & c.html'
    content = MARKUP.encode()
    told = announcement("Filed", "WIPRO", "v2", attachment=name, sequence=3, ts_recv=to_datetime(now()))
    fetched = {"receiver": "a", "state": "FETCHED", "sha256": hashlib.sha256(content).hexdigest()}
    attachment_publisher(gateway.bus)(told | fetched | {"ts_recv": now(), "trade_date": DAY}, content)
    gateway.publish("corporate.announcement", told, told | {"attachment": "../lost", "sequence": 2})
    enter(page, "announcements?symbol=WIPRO")
    with page.expect_download() as download:
        page.get_by_role("button", name=f"Download {name}").press("Enter")
    assert download.value.path().read_bytes() == content
    page.get_by_role("button", name="Download ../lost").press("Enter")
    expect(page.locator("article").last).to_contain_text("no attachment '../lost'")

    route = gateway.records("announcements", symbol="WIPRO")[1]["attachment_url"].removeprefix("/v1/")
    assert gateway.get(route).headers["content-type"] == "application/octet-stream"
    assert gateway.get(route, gateway.client("desk", "fo")).status_code == 403

    gateway.publish("corporate.announcement", told | {"attachment": None, "sequence": 4})
    expect(page.get_by_role("button", name="Show 1 new")).to_be_visible()
    expect(page.locator("article").last).to_contain_text("no attachment '../lost'")


def test_a_companys_shareholding_comes_by_quarter(page, gateway):
    def filing(as_on, promoters):
        holders = [{"name": MARKUP, "group": "PUBLIC", "shares": 7}]
        shares = {"total_shares": 200, "promoter_shares": promoters, "holders": holders, "reconciled": True}
        return {"key": f"INFY|{as_on}", "source": "v1", "symbol": "INFY", "as_on_date": as_on} | shares

    gateway.publish("shareholding", filing(date(2024, 6, 30), 30), filing(date(2024, 9, 30), 29))
    enter(page, "shareholding?symbol=infy")
    expect(page.locator("tbody tr")).to_contain_text(["2024-09-3014.50%", "2024-06-3015.00%", MARKUP])


def test_it_is_live_only_while_heartbeats_come_and_misses_nothing_meanwhile(page, gateway):
    gateway.publish("bars.1m", bar("INFY-EQ", 0))
    gateway.publish("latest", instrument("INFY-EQ", "INFY"))
    enter(page, "instrument?name=INFY-EQ")
    expect(page.locator(".candle")).to_have_count(1)
    expect(page.locator("#connection")).to_have_text("Live")

    gateway.process.send_signal(signal.SIGSTOP)
    expect(page.locator("#connection")).to_have_text("Disconnected")
    expect(page.locator("#banner")).to_contain_text("may be old")
    gateway.process.kill()
    gateway.process.wait()
    gateway.publish("bars.1m", bar("INFY-EQ", 1))
    gateway.start()

    expect(page.locator(".candle")).to_have_count(2)
    expect(page.locator("#connection")).to_have_text("Live")
