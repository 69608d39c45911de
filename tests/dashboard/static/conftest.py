"""Headless Chromium. HAWKES_TEST_BROWSER names one, and forbids skipping."""

import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    named = os.environ.get("HAWKES_TEST_BROWSER")
    names = [named] if named else ["chromium", "chromium-browser", "google-chrome"]
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        (pytest.fail if named else pytest.skip)(f"no browser: install {names[0]}")
    # The browser's own traffic is not a page's, so it is stopped by name.
    offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        flags = [offline, "--no-proxy-server", "--disable-gpu"]
        yield playwright.chromium.launch(executable_path=path, args=flags)


@pytest.fixture
def page(browser):
    """It fails the test on a script's error, a dialog, a policy violation or a foreign request."""
    faults = []
    with browser.new_context(viewport={"width": 1300, "height": 900}) as context:
        foreign = re.compile(r"^(?!http://([^/]*@)?127\.0\.0\.1:)")
        context.route(foreign, lambda route: (faults.append(route.request.url), route.abort()))
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda m: "Failed to load" in m.text or faults.append(m.text))
        yield page
    assert not faults
