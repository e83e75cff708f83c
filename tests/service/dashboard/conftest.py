import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

# The browser is to contact nothing but the service under test.
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
PATIENCE_MILLISECONDS = 90_000


# Playwright runs an event loop in this thread while it is open, which would break later tests that run one.
@pytest.fixture(scope="package")
def browser():
    executable = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if executable is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the dashboard's tests need chromium on PATH")
    expect.set_options(timeout=PATIENCE_MILLISECONDS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=OFFLINE)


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
