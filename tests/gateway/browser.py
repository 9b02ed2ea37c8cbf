"""Headless Chromium, kept from the network."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.gateway.support import TOKEN

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_FLAGS = ["gpu", "quic", "background-networking", "component-update", "sync"]


@contextmanager
def chromium():
    """Without one the test is skipped, except in CI."""
    if not (path := next(filter(None, map(shutil.which, _NAMES)), None)):
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up("Chromium is not installed; run scripts/prerequisites.sh test")
    flags = ["--no-first-run", "--no-proxy-server", *(f"--disable-{flag}" for flag in _FLAGS)]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path, args=flags) as browser,
    ):
        yield browser


def enter(page, view, token=TOKEN):
    page.goto(f"/#{view}")
    expect(page.get_by_label("Token")).to_be_focused()
    page.keyboard.type(f"{token}\n")
