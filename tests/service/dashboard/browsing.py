"""Starting the browser, and the steps that a user takes on the page."""

import csv
import io
import shutil

from playwright.sync_api import expect

MARKUP = "<img src=x onerror=alert(1)>"
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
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
# Each tab would start two more renderers, for an address bar that nobody sees and as a spare, at twice the
# cost. This flag replaces Playwright's own, so the last line repeats what of that keeps the browser quiet.
UNUSED_FEATURES = """WebUIOmniboxPopup WebUIOmniboxAimPopup WebUIOmniboxFullPopup InitialWebUI
    WebUIReloadButton PreloadTopChromeWebUI SpareRendererForSitePerProcess
    MediaRouter NetworkTimeServiceQuerying OptimizationHints Translate HttpsUpgrades PaintHolding"""


def launch(playwright):
    unused = f"--disable-features={','.join(UNUSED_FEATURES.split())}"
    return playwright.chromium.launch(executable_path=CHROMIUM, args=[*OFFLINE, unused])


def csv_file(rows, header=("user", "item", "rating")):
    text = io.StringIO()
    csv.writer(text).writerows([header, *rows])
    return {"name": "ratings.csv", "mimeType": "text/csv", "buffer": text.getvalue().encode()}


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


def open_job(page, service, job):
    page.goto(f"{service.url}/#job={job['id']}")
    expect(page.locator("#job-title")).to_have_text(job["name"] or job["id"])


def open_model(page, service, job):
    """Open a succeeded job, and wait for the example that the page asks of its own accord."""
    open_job(page, service, job)
    expect(page.locator("#answer")).to_contain_text("Recommended for")


def listed(page, heading):
    """The first cell's id or title in each row of the list under a heading."""
    return page.locator("#answer .listing", has_text=heading).locator("td:first-child .link")


def ask(page, question, user="", item=""):
    page.get_by_label("User", exact=True).fill(user)
    page.get_by_label("Item", exact=True).fill(item)
    button(page, question).click()
    return page.locator("#answer")


def downloaded(page, name):
    with page.expect_download() as download:
        button(page, name).click()
    return download.value.path()
