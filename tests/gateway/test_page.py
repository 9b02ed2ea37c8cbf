"""The page in headless Chromium, on one real gateway that asks for a token."""

from datetime import date
from decimal import Decimal

import pytest
from playwright.sync_api import expect

from nsebus.base.clock import now, to_datetime
from nsebus.bus.provision import ensure_raw_topic
from tests.gateway.browser import chromium
from tests.gateway.support import TOKEN, bar, deleted, gateway_on, instrument
from tests.support.records import DAY

FUTURE, MARKUP = "M&M28NOV24FUT", '<img src="x" onerror="document.title = 1"> & <b>more</b>'
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def gateway(kafka, tmp_path_factory):
    with gateway_on(kafka, tmp_path_factory.mktemp("gateway"), TOKEN) as gateway:
        gateway.start()
        gateway.wait_for(200)
        yield gateway


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser, gateway):
    """As narrow as a small phone. In no test may it fail, overflow or ask another host."""
    with browser.new_context(base_url=gateway.url, viewport={"width": 360, "height": 700}) as context:
        page, asked, errors = context.new_page(), [], []
        page.set_default_timeout(60_000)
        page.on("request", lambda request: asked.append(request.url))
        page.on("websocket", lambda socket: asked.append(socket.url.replace("ws", "http", 1)))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: "Security Policy" in message.text and errors.append(message.text))
        yield page
        assert errors == [] and page.evaluate("document.documentElement.scrollWidth") <= 360
        assert [url for url in asked if not url.startswith(gateway.url) or "token" in url] == []


def enter(page, view, token=TOKEN):
    page.goto(f"/#{view}")
    expect(page.get_by_label("Token")).to_be_focused()
    page.keyboard.type(f"{token}\n")


def test_a_wrong_token_is_said_to_be_wrong_and_each_empty_view_says_so(page):
    enter(page, "announcements", "wrong")
    expect(page.locator("#token-problem")).to_have_text("The gateway refused that token.")
    page.keyboard.type(f"{TOKEN}\n")
    expect(page.get_by_text("No announcement yet.")).to_be_visible()

    for view, says in (
        ("health", "No source yet."),
        ("instrument", "No instrument yet."),
        ("instrument?name=NONE", "NONE has no 1m bars today."),
        ("instrument?name=NONE&interval=7m", "serves no topic 'bars.7m'"),
        ("chain", "Give a symbol"),
        ("chain?symbol=NONE", "NONE has no option"),
    ):
        page.goto(f"/#{view}")
        expect(page.locator("main")).to_contain_text(says)


def test_health_says_that_it_is_loading_and_then_shows_each_sources_trouble(page, gateway):
    ensure_raw_topic(gateway.bus, "fo", "fo")
    letter = {"source": "fo", "ts_recv": to_datetime(now()), "reason": "CHECKSUM", "explanation": MARKUP}
    gateway.publish("dead-letter", letter)
    enter(page, "health")
    expect(page.locator(".card", has_text="Needs a look")).to_contain_text("1 CHECKSUM")
    expect(page.locator(".problems")).to_contain_text(MARKUP)

    held = []
    page.route("**/v1/status", lambda route: held.append(route))
    with page.expect_request("**/v1/status"):
        page.reload()
    expect(page.locator("main")).to_contain_text("Loading the sources")


def test_an_instrument_is_found_and_read_by_keyboard_and_its_candles_are_live(page, gateway):
    gateway.publish("instruments", instrument(FUTURE, "M&M", description=f"Mahindra {MARKUP}"))
    gateway.publish("bars.1m", *(bar(FUTURE, n, close=95 + n, partial=n == 1) for n in range(3)))
    enter(page, "instrument")
    expect(page.locator(".matches")).to_contain_text(MARKUP)
    page.keyboard.press("Tab")
    page.keyboard.type("mahin")
    page.keyboard.press("ArrowDown"), page.keyboard.press("Enter")
    expect(page.locator(".candle")).to_have_count(3)
    expect(page.locator(".candle.partial .flag")).to_have_count(1)

    for key in ("Tab", "Tab", "Tab", "Tab", "ArrowLeft"):  # the search, two intervals, the chart
        page.keyboard.press(key)
    expect(page.locator(".readout")).to_have_text(
        "09:16Open 100.00High 110.00Low 90.00Close 96.00Volume 10Partial"
    )

    gateway.publish("bars.1m", bar(FUTURE, 3, closed=False), *deleted(bar(FUTURE, 1)))
    for _ in ("live", "from its link"):
        expect(page.locator(".candle.forming")).to_have_count(1)
        expect(page.locator(".candle.partial")).to_have_count(0)
        page.reload()


def test_the_chain_has_its_strikes_totals_and_expiries(page, gateway):
    def option(strike, kind, day):
        terms = {"strike_price": Decimal(strike), "option_type": kind, "expiry_date": date(2024, 11, day)}
        return instrument(f"TCS{day}NOV24{strike}{kind}", "TCS", open_interest=strike * 50, **terms)

    gateway.publish(
        "latest-open-interest", option(4000, "CE", 21), option(4100, "CE", 21), option(3900, "PE", 28)
    )
    enter(page, "chain")
    page.get_by_label("Symbol").fill("tcs")
    page.keyboard.press("Enter")
    expect(page.locator("tbody th")).to_have_text(["4,000.00", "4,100.00"])
    expect(page.locator("tfoot td").first).to_have_text("4,05,000")
    page.get_by_role("link", name="2024-11-28").press("Enter")
    expect(page.locator("tbody th")).to_have_text(["3,900.00"])


def test_announcements_come_live_as_text_and_go_when_retracted(page, gateway):
    def announce(subject, source):
        fields = {
            "source": source,
            "trade_date": DAY,
            "symbol": "INFY",
            "subject": subject,
            "details": subject,
        }
        gateway.publish("corporate.announcement", fields)

    announce("Dividend", "v1")
    enter(page, "announcements")
    expect(page.locator("article p")).to_have_text(["Dividend"])
    announce(MARKUP, "v2")
    expect(page.locator("article p")).to_have_text([MARKUP, "Dividend"])
    expect(page.locator("main img, main b")).to_have_count(0)
    gateway.publish("retractions", {"source": "v1", "trade_date": DAY})
    expect(page.locator("article p")).to_have_text([MARKUP])


def test_it_says_when_the_gateway_is_gone_and_catches_up_when_that_is_back(page, gateway):
    gateway.publish("bars.1m", bar("INFY-EQ", 0))
    enter(page, "instrument?name=INFY-EQ")
    expect(page.locator(".candle")).to_have_count(1)

    gateway.stop()
    expect(page.locator("#connection")).to_have_text("Disconnected")
    expect(page.locator("#banner")).to_contain_text("may be old")
    gateway.publish("bars.1m", bar("INFY-EQ", 1))
    gateway.start()

    expect(page.locator(".candle")).to_have_count(2)
    expect(page.locator("#connection")).to_have_text("Live")
