import os

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service.dashboard.browsing import CHROMIUM, launch

PATIENCE_MILLISECONDS = 90_000


# Playwright runs an event loop in this thread while it is open, which would break later tests that run one.
@pytest.fixture(scope="package")
def browser():
    if CHROMIUM is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the dashboard's tests need chromium on PATH")
    expect.set_options(timeout=PATIENCE_MILLISECONDS)
    with sync_playwright() as playwright:
        yield launch(playwright)


@pytest.fixture
def page(browser):
    """A tab that confirms what it is asked, and fails the test on a script error or policy violation."""
    faults = []
    with browser.new_context(viewport={"width": 1280, "height": 900}, locale="en-GB") as context:
        context.set_default_timeout(PATIENCE_MILLISECONDS)
        page = context.new_page()
        page.on("dialog", lambda dialog: dialog.accept())
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        yield page
    # The browser also logs each refused request, and some tests provoke those.
    assert [fault for fault in faults if not fault.startswith("Failed to load resource")] == []
