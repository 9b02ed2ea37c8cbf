"""A browser's page, on the gateway of the test's module."""

import pytest
from playwright.sync_api import expect

from tests.gateway.browser import chromium

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser, gateway):
    """As narrow as a small phone. In no test may it fail, overflow or ask another host."""
    phone = {"viewport": {"width": 360, "height": 700}, "has_touch": True}
    with browser.new_context(base_url=gateway.url, **phone) as context:
        page = context.new_page()
        asked = []
        errors = []
        page.set_default_timeout(60_000)
        page.on("request", lambda request: asked.append(request.url))
        page.on("websocket", lambda socket: asked.append(socket.url.replace("ws", "http", 1)))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: "Security Policy" in message.text and errors.append(message.text))
        yield page
        assert errors == [] and page.evaluate("document.documentElement.scrollWidth") <= 360
        assert [url for url in asked if not url.startswith(gateway.url) or "token" in url] == []
