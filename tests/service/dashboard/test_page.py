"""The dashboard in a real browser, against a real service."""

import csv
import io
import json

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.harness import ENDLESS, SMALL, Service, planted

pytestmark = pytest.mark.end_to_end

MARKUP = "<img src=x onerror=alert(1)>"
FORMULA = "=1+1"
FULL_KEY, READ_KEY = "full-key-for-the-tests", "read-key-for-the-tests"


def csv_file(rows):
    text = io.StringIO()
    csv.writer(text).writerows([["user", "item", "rating"], *rows])
    return {"name": "ratings.csv", "mimeType": "text/csv", "buffer": text.getvalue().encode()}


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


def open_job(page, service, job):
    page.goto(f"{service.url}/#job={job['id']}")
    expect(page.locator("#job-title")).to_have_text(job["name"] or job["id"])


def ask(page, question, user="", item=""):
    page.get_by_label("User", exact=True).fill(user)
    page.get_by_label("Item", exact=True).fill(item)
    button(page, question).click()
    return page.locator("#answer")


def downloaded(page, name):
    with page.expect_download() as download:
        button(page, name).click()
    return download.value.path()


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

    open_job(page, service, odd_job)
    prediction = reply("predict", user="u1", item="i1")["prediction"]
    expect(ask(page, "Predict", "u1", "i1").locator(".prediction")).to_have_text(f"{prediction:.4g}")
    expect(ask(page, "Predict", "u1", "a&b #c")).to_contain_text(
        "a&b #c by u1The model does not know this item."
    )
    for question, route, query in (
        ("Recommend", "recommend", {"user": "u1"}),
        ("Similar items", "similar", {"item": "i1"}),
    ):
        items = [row["item"] for row in reply(route, n=5, **query)["items"]]
        expect(ask(page, question, **query).locator("bdi")).to_have_text(items)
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


def test_keys_paging_and_an_outage(page, tmp_path):
    def sign_in(key):
        page.get_by_label("API key").fill(key)
        button(page, "Continue").click()

    with Service(tmp_path, env={"RMFNL_API_KEY": FULL_KEY, "RMFNL_READ_KEY": READ_KEY}) as service:
        jobs = [service.submit({"ratings": SMALL}) for _ in range(8)] + [service.fit(SMALL)]
        response = page.goto(service.url)
        assert response.status == 401
        sign_in("wrong")
        expect(page.locator("#sign-in").get_by_role("alert")).to_contain_text("did not accept")

        sign_in(READ_KEY)
        expect(page.get_by_text("Read-only key", exact=True)).to_be_visible()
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
