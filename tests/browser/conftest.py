"""Real Chromium. A page fails its test if it logs an error or asks another host for anything."""

import os
import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.demo.harness import PATIENCE_S

# Not by intercepting requests, which would turn the cache off and slow every page down.
_LOOPBACK_ONLY = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


@pytest.fixture(scope="module")
def browser():
    """For one module only: while Playwright runs, its thread can run no other event loop."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium")
    expect.set_options(timeout=PATIENCE_S * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=_LOOPBACK_ONLY)


@pytest.fixture
def page_errors():
    """A test that provokes errors clears this."""
    errors = []
    yield errors
    assert errors == []


@pytest.fixture
def page(browser, page_errors):
    def stay_local(request):
        if urlsplit(request.url).hostname not in ("127.0.0.1", None):
            page_errors.append(f"asked for {request.url}")

    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        context.on("request", stay_local)
        context.set_default_timeout(PATIENCE_S * 1000)
        page = context.new_page()
        page.on("pageerror", lambda error: page_errors.append(str(error)))
        page.on("console", lambda line: line.type == "error" and page_errors.append(line.text))
        yield page


@pytest.fixture
def log_in(page):
    """`log_in(demo)` enters as the administrator, by keyboard."""

    def enter(demo, password=None):
        page.goto(demo.info["admin_url"])
        page.get_by_label("Username").fill(demo.info["admin_user"])
        page.keyboard.press("Tab")
        page.keyboard.type(password or demo.info["admin_password"])
        with page.expect_navigation():
            page.keyboard.press("Enter")

    return enter


@pytest.fixture
def inspect(page):
    """`inspect(name)` checks that the page fits a phone. Set SCREENSHOTS to a folder to see it."""

    def look(name):
        folder = os.environ.get("SCREENSHOTS")
        for scheme, width in [("dark", 1280)] * bool(folder) + [("dark", 375), ("light", 1280)]:
            page.emulate_media(color_scheme=scheme)
            page.set_viewport_size({"width": width, "height": 900})
            expect(page.locator("html")).to_have_attribute("data-bs-theme", scheme)
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            if folder:
                path = Path(folder, f"{name}-{scheme}-{width}.png")
                page.screenshot(path=path, full_page=True, animations="disabled")

    return look
