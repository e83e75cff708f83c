"""Redraw docs/images/dashboard.png: `python -m tests.service.dashboard.picture`."""

import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.harness import Service
from tests.service.dashboard.browsing import launch, open_model
from tests.service.dashboard.cinema import cinema

PICTURE = Path(__file__).parents[3] / "docs" / "images" / "dashboard.png"
WIDTH = 1360


def fit_three_nights(service):
    """Return the last night's job. The second night's export was cut short."""
    promote = {"settings": {"promote": "films"}}
    quiet = cinema(hired=0)
    service.run(quiet | promote | {"name": "Monday"})
    service.run({"ratings": quiet["ratings"][:4000], "name": "Tuesday"} | promote)
    return service.run(cinema() | promote | {"name": "Wednesday"})


def main():
    with tempfile.TemporaryDirectory() as folder, Service(folder) as service, sync_playwright() as playwright:
        job = fit_three_nights(service)
        page = launch(playwright).new_page(viewport={"width": WIDTH, "height": 900}, locale="en-GB")
        open_model(page, service, job)
        page.locator(".campaign figure").first.wait_for()
        card = page.locator("#campaigns").bounding_box()
        area = {"x": 0, "y": 0, "width": WIDTH, "height": card["y"] + card["height"] + 32}
        page.screenshot(path=PICTURE, full_page=True, clip=area)


if __name__ == "__main__":
    main()
