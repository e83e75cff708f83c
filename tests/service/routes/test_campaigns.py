import csv
from datetime import datetime

import pytest

from benchmarks.campaigns.simulation import Plan, attack, site
from tests.harness import ok, refused

PLANTED = attack(site(300, 150, 9000), Plan(size=0.06, targets=6, days=3, disguises=("copied",)))
TRUSTED, *ACCOUNTS = (f"=user {account}" for account in PLANTED.accounts)


@pytest.fixture(scope="module")
def attacked(service):
    rows = [[f"=user {user:.0f}", int(item), *rest] for user, item, *rest in PLANTED.table.round().tolist()]
    return service.fit(rows, trusted_users=[TRUSTED])


def test_a_campaign_is_warned_of_and_served_by_job_and_by_name(service, attacked):
    assert any("Found 1 campaign" in warning for warning in attacked["warnings"])
    (campaign,) = service.get(f"/jobs/{attacked['id']}/campaigns")["campaigns"]
    assert sorted(campaign["users"]) == ACCOUNTS
    assert sorted(map(int, campaign["items"])) == sorted(PLANTED.targets)
    assert (campaign["direction"], campaign["discounted"]) == ("push", True)
    assert campaign["shift"] > 0.5
    assert "17 accounts gave 6 items" in campaign["evidence"][0]
    assert (datetime.fromisoformat(campaign["end"]) - datetime.fromisoformat(campaign["start"])).days == 2
    ok(service.client.put("/models/attacked", json={"job": attacked["id"]}))
    assert service.get("/models/attacked/campaigns")["campaigns"] == [campaign]
    ok(service.client.delete("/models/attacked"))


def test_suspects_come_as_json_and_as_csv(service, attacked):
    path = f"/jobs/{attacked['id']}/suspects"
    listed = service.get(path, n=20)["suspects"]
    assert sorted(each["user"] for each in listed[:17]) == ACCOUNTS
    assert [each["campaign"] for each in listed] == [0] * 17 + [None] * 3
    # The apostrophe keeps a spreadsheet from taking an id for a formula.
    rows = csv.DictReader(service.client.get(path, params={"n": 20, "format": "csv"}).text.splitlines())
    assert [(row["user"], float(row["score"]), row["campaign"]) for row in rows] == [
        ("'" + each["user"], each["score"], "0" if each["campaign"] == 0 else "") for each in listed
    ]
    assert len(service.get(path, n=1000)["suspects"]) == 318
    assert "n" in refused(service.client.get(path, params={"n": 0}), 422)


def test_an_update_keeps_the_trust_and_the_discount(service, attacked):
    update = service.fit([["someone", 1, 4]], base=attacked["id"])
    (campaign,) = service.get(f"/jobs/{update['id']}/campaigns")["campaigns"]
    assert (sorted(campaign["users"]), campaign["discounted"]) == (ACCOUNTS, True)
    cleaned = service.run({"ratings": [], "remove": {"users": ACCOUNTS}, "settings": {"base": update["id"]}})
    assert service.get(f"/jobs/{cleaned['id']}/campaigns") == {"campaigns": []}


def test_a_small_site_has_suspects_and_no_campaigns(service, job):
    assert service.get(f"/jobs/{job['id']}/campaigns") == {"campaigns": []}
    assert len(service.get(f"/jobs/{job['id']}/suspects")["suspects"]) == 10


def test_a_model_that_was_not_searched_says_how_to_refit(service):
    unsearched = service.fit(campaigns="off")
    for route in ("campaigns", "suspects"):
        assert "campaigns=discount" in refused(service.client.get(f"/jobs/{unsearched['id']}/{route}"), 409)


@pytest.mark.parametrize("value", [[1.5], "[not json", list(range(10_001))])
def test_a_bad_list_of_trusted_users_is_refused_by_name(service, value):
    body = {"ratings": [[1, 1, 1]], "settings": {"trusted_users": value}}
    assert "trusted_users" in refused(service.client.post("/jobs", json=body), 422)
