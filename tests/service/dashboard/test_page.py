"""The dashboard in a real browser, against a real service."""

import csv
import json
import re
import shutil
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.harness import ENDLESS, SMALL, Service, planted, refused
from tests.service.dashboard.browsing import (
    MARKUP,
    ask,
    button,
    csv_file,
    downloaded,
    listed,
    open_job,
    open_model,
)

pytestmark = pytest.mark.end_to_end

FORMULA = "=1+1"
FULL_KEY, READ_KEY = "full-key-for-the-tests", "read-key-for-the-tests"


@pytest.fixture(scope="module")
def odd_job(service):
    """A job whose label and least trusted rating are markup, a formula, and a long id with no spaces."""
    rows = [
        [MARKUP if user == "u0" else user, FORMULA if item == "i0" else item, rating]
        for user, item, rating in planted(60, 40, rank=2, density=0.7)
    ]
    rows += [[MARKUP, FORMULA, 90], ["w" * 200, "i1", 3], ["w" * 200, "i2", 3], ["w" * 200, "i3", 60]]
    return service.run({"ratings": rows, "name": MARKUP})


def test_an_upload_ends_in_charts_figures_and_settings(page, service):
    rows, requested = planted(60, 40, rank=2, density=0.7), []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(service.url)
    page.get_by_label("Ratings file").set_input_files(csv_file([row for n, row in enumerate(rows) if n % 5]))
    page.get_by_text("Options").click()
    page.get_by_label("Holdout file").set_input_files(csv_file(rows[::5]))
    page.get_by_label("Job label").fill("from-the-browser")
    page.get_by_label("Settings, as JSON").fill('{"rank": 2}')
    button(page, "Upload and fit").click()

    expect(page.locator("#job-title")).to_have_text("from-the-browser")
    expect(page.locator("#job-status")).to_have_text("succeeded")
    result = service.get(f"/jobs/{page.url.split('=')[1]}")["result"]
    rmse = f"{result['holdout']['rmse']:.4g}"
    expect(page.locator("#job-figures")).to_contain_text(f"Holdout RMSE{rmse}")
    expect(page.get_by_role("img", name="Objective: from")).to_be_visible()
    expect(page.get_by_role("img", name=f"to {rmse} at iteration")).to_be_visible()
    expect(page.get_by_role("row", name="rank 2 you")).to_be_visible()
    expect(page.get_by_role("row", name=f"loss {result['settings']['loss']} the solver")).to_be_visible()
    expect(page.locator("#reading")).to_contain_text("rating")
    assert downloaded(page, "Holdout (CSV)").read_text().count("\n") == len(rows[::5]) + 1
    assert all(url.startswith(service.url) for url in requested)


def test_a_refused_upload_says_why(page, service):
    page.goto(service.url)
    page.get_by_label("Ratings file").set_input_files(csv_file([*SMALL, ["ann", "dune", "great"]]))
    button(page, "Upload and fit").click()
    expect(page.locator("#upload").get_by_role("alert")).to_contain_text(str(len(SMALL) + 2))


def test_a_running_job_shows_progress_and_can_be_canceled_and_deleted(page, service):
    job = service.submit({"ratings": planted(), "settings": ENDLESS})
    open_job(page, service, job)
    summary = page.locator("#job-summary")
    expect(summary).to_contain_text("iteration")
    expect(summary).not_to_have_text(summary.inner_text())
    expect(page.get_by_role("img", name="Objective: from")).to_be_visible()
    expect(page.locator("#query")).to_be_hidden()

    button(page, "Cancel job").click()
    expect(page.locator("#job-status")).to_have_text("canceled")
    button(page, "Delete job").click()
    expect(page.locator("#jobs")).not_to_contain_text(job["id"])
    page.goto(f"{service.url}/#job={job['id']}")
    expect(page.locator("#no-job")).to_contain_text(job["id"])


def test_the_model_answers_as_the_api_does(page, service, odd_job):
    def reply(route, **query):
        return service.get(f"/jobs/{odd_job['id']}/{route}", **query)

    open_model(page, service, odd_job)
    predicted = reply("predict", user="u1", item="i1")
    expect(ask(page, "Predict", "u1", "i1").locator(".prediction")).to_have_text(
        f"{predicted['prediction']:.4g}"
    )
    expect(page.locator(".deviation")).to_have_text(f"± {predicted['deviation']:.2g}")
    expect(ask(page, "Predict", "u1", "a&b #c")).to_contain_text(
        "a&b #c by u1The model does not know this item."
    )
    for by in ("rating", "relevance"):
        page.locator(f"#order [value={by}]").check()
        for question, heading, route, query, kind in (
            ("Recommend", "Recommended for", "recommend", {"user": "u1"}, "item"),
            ("Similar items", "Items like", "similar", {"item": "i1"}, "item"),
            ("Similar items", "Users likeliest", "audience", {"item": "i1"}, "user"),
            ("Similar users", "Users like", "similar", {"user": "u1"}, "user"),
        ):
            ask(page, question, **query)
            rows = reply(route, n=5, by=by, **query)[f"{kind}s"]
            expect(listed(page, heading)).to_have_text([row[kind] for row in rows])
    ask(page, "Predict", "stranger")
    expect(page.locator("#query").get_by_role("alert")).to_have_text("Enter the item's id.")
    page.keyboard.press("Enter")
    expect(page.locator("#answer")).to_contain_text("general list")
    with np.load(downloaded(page, "Factors (npz)")) as arrays:
        assert len(arrays["item_factors"]) == 40
    assert json.loads(downloaded(page, "Factors (JSON)").read_text()) == reply("factors")


def test_ids_and_labels_stay_text(page, service, odd_job):
    open_job(page, service, odd_job)
    expect(page.locator("#outliers tbody tr").first.locator("bdi")).to_have_text([MARKUP, FORMULA])
    cells = next(csv.DictReader(downloaded(page, "Least trusted (CSV)").read_text("utf-8-sig").splitlines()))
    assert cells["item"] == f"'{FORMULA}"
    for grouping, id in (("Users", MARKUP), ("Items", FORMULA)):
        page.get_by_role("radio", name=grouping).check()
        expect(page.locator("#outliers thead")).to_contain_text(f"{grouping[:-1]}RatingsDistrusted")
        expect(page.locator("#outliers")).to_contain_text(id)
    expect(page.locator("img")).to_have_count(0)


def test_the_policy_stops_markup_even_if_a_script_asked_for_it(browser, service):
    with browser.new_page() as page:
        page.goto(service.url)
        with pytest.raises(Exception, match="TrustedHTML"):
            page.evaluate("markup => { document.body.innerHTML = markup }", MARKUP)


@pytest.mark.parametrize("width", [320, 800, 1440])
def test_nothing_is_wider_than_the_screen(page, service, odd_job, width):
    page.set_viewport_size({"width": width, "height": 800})
    open_job(page, service, odd_job)
    expect(page.locator("#outliers")).to_contain_text("w" * 200)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    row = page.locator("#outliers tr", has_text="w" * 200).first
    user, item = (cell.bounding_box() for cell in row.locator("td").all()[:2])
    assert user["width"] == pytest.approx(item["width"], abs=1)
    assert user["height"] < 60


def test_a_name_is_moved_moved_back_and_removed(page, service, job, odd_job):
    entry = page.locator("#names li", has_text="dashboard")
    for target in (job, odd_job):
        open_job(page, service, target)
        page.get_by_label("Model name").fill("dashboard")
        button(page, "Point here").click()
        expect(entry).to_contain_text(target["id"])
        expect(page.locator("#job-names")).to_contain_text("dashboard")
    button(entry, "Undo move: dashboard").click()
    expect(entry).to_contain_text(job["id"])
    assert service.get("/models/dashboard/factors") == service.get(f"/jobs/{job['id']}/factors")
    button(entry, "Remove: dashboard").click()
    expect(entry).to_have_count(0)


@pytest.mark.parametrize("address", ["/tools/rmfnl/", "/tools/rmfnl"])
def test_the_page_works_under_a_path_prefix(page, service, job, address):
    def proxy(route):
        path = route.request.url.removeprefix(service.url)
        if not path.startswith("/tools/rmfnl"):
            return route.fulfill(status=502)
        return route.fulfill(response=route.fetch(url=service.url + path.removeprefix("/tools/rmfnl")))

    page.route("**/*", proxy)
    page.goto(f"{service.url}{address}#job={job['id']}")
    expect(page.locator("#answer")).to_contain_text("Recommended for")
    assert json.loads(downloaded(page, "Factors (JSON)").read_text())["users"]["ids"]
    page.unroute_all(behavior="ignoreErrors")


def test_a_job_of_the_first_release_shows_what_it_has(page, tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "fixtures" / "format-1", tmp_path / "data")
    with Service(tmp_path, role="api") as api:
        model = api.get("/models")["models"][0]
        page.goto(f"{api.url}/#{urlencode({'model': model['name']})}")
        expect(page.locator("#answer")).to_contain_text("Recommended for")
        expect(page.locator("#history")).to_contain_text("live")
        expect(page.get_by_role("radio", name="By relevance")).to_be_disabled()
        expect(page.locator("#quality")).to_contain_text("no comparison with baselines")
        path = f"/jobs/{model['job']}"
        for place, route in (("#order-hint", "recommend?user=a&by=relevance"), ("#campaigns", "campaigns")):
            expect(page.locator(place)).to_have_text(refused(api.client.get(f"{path}/{route}"), 409))
        expect(ask(page, "Predict", "a", "b")).to_contain_text("Predicted rating")
        expect(page.get_by_role("alert")).to_have_count(0)
        expect(page.locator("#app")).not_to_contain_text(
            re.compile("null|undefined|NaN"), use_inner_text=True
        )


def test_keys_paging_and_an_outage(page, tmp_path, service):
    def sign_in(key):
        page.get_by_label("API key").fill(key)
        button(page, "Continue").click()

    jobs = [service.fit(rank=1, campaigns="off") for _ in range(9)]
    for job in jobs:
        service.copy_job(job["id"], tmp_path / "data")
    with Service(tmp_path, role="api", env={"RMFNL_API_KEY": FULL_KEY, "RMFNL_READ_KEY": READ_KEY}) as api:
        response = page.goto(api.url)
        assert response.status == 401
        sign_in("wrong")
        expect(page.locator("#sign-in").get_by_role("alert")).to_contain_text("did not accept")

        sign_in(READ_KEY)
        expect(page.get_by_text("Read-only key", exact=True)).to_be_visible()
        expect(page.locator("#answer")).to_contain_text("Recommended for")
        expect(ask(page, "Predict", *SMALL[0][:2])).to_contain_text("Predicted rating")
        assert json.loads(downloaded(page, "Factors (JSON)").read_text())["users"]["ids"]
        for name in ("Upload and fit", "Delete job", "Point here"):
            expect(button(page, name)).to_be_hidden()
        button(page, "Older").click()
        expect(page.locator("#jobs strong")).to_have_text([jobs[0]["id"]])

        button(page, "Forget key").click()
        sign_in(FULL_KEY)
        expect(button(page, "Delete job")).to_be_visible()
        page.reload()
        expect(button(page, "Upload and fit")).to_be_visible()
        assert page.context.cookies() == []

        page.context.set_offline(True)
        expect(page.locator("#connection")).to_contain_text("cannot be reached")
        page.context.set_offline(False)
        expect(page.locator("#connection")).to_be_hidden()
