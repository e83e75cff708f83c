import gzip
import json
import uuid

import pytest

from tests.harness import SMALL, eventually, ok, planted, refused

pytestmark = pytest.mark.end_to_end


def as_csv(rows):
    return "".join(f"{user},{item},{rating}\n" for user, item, rating in rows).encode()


CSV = as_csv(SMALL)


@pytest.fixture
def no_new_job(service):
    before = service.get("/jobs", limit=1)["jobs"]
    yield
    assert [job["id"] for job in service.get("/jobs", limit=1)["jobs"]] == [job["id"] for job in before]
    eventually(lambda: not any((service.data_dir / "scratch").glob("*/ratings")))


def factors(service, response):
    return service.get(f"/jobs/{service.wait(ok(response)['id'])['id']}/factors")


def test_every_way_of_sending_gives_the_same_model(service):
    post = service.client.post
    settings = {"rank": 2, "clip": [2, 4], "biases": False}
    text = {"rank": "2", "clip": "2,4", "biases": "false"}
    expected = factors(service, post("/jobs", json={"ratings": SMALL, "settings": settings}))
    assert expected["clip"] == [2, 4]
    responses = [
        post(
            "/jobs", content=CSV, params=text, headers={"Content-Type": "application/x-www-form-urlencoded"}
        ),
        post("/jobs", content=iter([CSV[:7], CSV[7:]]), params={"settings": json.dumps(settings)}),
        post("/jobs", content=gzip.compress(CSV), params=text, headers={"Content-Encoding": "gzip"}),
        post("/jobs", content=json.dumps({"ratings": SMALL}), params=text),
        post("/jobs", files={"ratings": ("../../r.csv", CSV)}, data={"settings": json.dumps(settings)}),
        post("/jobs", files={"ratings": CSV, "holdout": b"", "settings": json.dumps(settings).encode()}),
        post("/jobs", files={"ratings": (None, CSV)}, data=text),
    ]
    assert all(factors(service, response) == expected for response in responses)


def test_a_client_that_offers_http2_keeps_its_body(service):
    headers = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": ""}
    for body in (CSV, iter([CSV[:7], CSV[7:]])):
        job = ok(service.client.post("/jobs", content=body, headers=headers))
        assert service.wait(job["id"])["data"]["ratings"] == len(SMALL)


def test_a_form_carries_a_holdout_and_a_name(service):
    files = {"holdout": b"u0,i0,3\nu1,i2,4\n", "ratings": CSV}
    job = service.wait(ok(service.client.post("/jobs", files=files, data={"name": "é <b>"}))["id"])
    assert (job["name"], job["result"]["holdout"]["count"]) == ("é <b>", 2)


@pytest.mark.parametrize("field", ["content", "files"])
def test_an_upload_of_many_batches_arrives_whole(service, field):
    rows = [[user + "x" * 300, item, rating] for user, item, rating in planted(300, 200)]
    body = as_csv(rows)
    assert len(body) > 5 << 20
    job = ok(service.client.post("/jobs", **{field: body if field == "content" else {"ratings": body}}))
    ok(service.client.delete(f"/jobs/{job['id']}"))
    assert (job["data"]["ratings"], job["data"]["users"]) == (len(rows), 300)


def test_columns_are_chosen_by_name_or_number_in_the_query(service):
    job = service.run(b"score,who,what\n5,a,x\n3,b,x\n", user_column="who", item_column=3, rating_column=1)
    assert job["settings"] == {"user_column": "who", "item_column": 3, "rating_column": 1}
    assert service.get(f"/jobs/{job['id']}/factors")["users"]["ids"] == ["a", "b"]


def test_too_high_a_rank_is_lowered_with_a_warning(service):
    job = service.fit(rank=50)
    assert job["result"]["settings"]["rank"] <= 8
    assert sum("rank" in warning for warning in job["warnings"]) == 1


@pytest.mark.usefixtures("no_new_job")
@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ('{"rnak": 2}', "did you mean rank?"),
        ('{"rank": 1000000000}', "rank"),
        ('{"rank": true}', "rank"),
        ('{"loss": "huber"}', "'lsp'"),
        ('{"theta": NaN}', ""),
        ('{"theta": 1e999}', ""),
        ('{"clip": [5, 1]}', "clip"),
        ('{"clip": [1]}', "[low, high]"),
        ('{"loss": "scad", "theta": 1}', "theta"),
        ('{"duplicates": "first"}', "duplicates"),
        ('{"delimiter": []}', "delimiter"),
        ('{"warm_start": "missing"}', "warm_start"),
        ('{"\\ud800": 1}', ""),
        ('{"rank": ' + "[" * 10_000, ""),
        ("[1]", "settings"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_setting_is_named_wherever_it_stands(service, settings, named):
    post = service.client.post
    for response in (
        post("/jobs", content=f'{{"ratings": [[1, 1, 1]], "settings": {settings}}}'),
        post("/jobs", content=CSV, params={"settings": settings}),
        post("/jobs", files={"ratings": CSV}, data={"settings": settings}),
    ):
        assert named in refused(response, 422)


@pytest.mark.usefixtures("no_new_job")
@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"content": b""}, "empty"),
        ({"content": b'{"ratings": [[1, 1, 1], [1, 2, NaN]]}'}, "ratings[1]"),
        ({"content": CSV + b"u1,i1,great\n"}, str(len(SMALL) + 1)),
        ({"content": CSV, "params": {"rank": "many"}}, "rank"),
        ({"content": CSV, "params": {"name": "x" * 201}}, "name"),
        ({"json": {"ratings": SMALL, "settings": {"rank": 2}}, "params": {"rank": 3}}, "twice"),
        ({"json": {"ratings": SMALL, "name": "a"}, "params": {"name": "b"}}, "twice"),
        ({"files": {"file": CSV}}, "'file'"),
        ({"files": {"../ratings": CSV}}, "'../ratings'"),
        ({"files": {"holdout": CSV}}, "ratings"),
        ({"files": [("ratings", CSV), ("ratings", CSV)]}, "twice"),
        ({"files": {"ratings": CSV, "name": b"\xff"}}, "UTF-8"),
        ({"content": CSV, "headers": {"Content-Type": "multipart/form-data"}}, "boundary"),
        (
            {"content": b"--b\r\n:", "headers": {"Content-Type": "multipart/form-data; boundary=b"}},
            "malformed",
        ),
    ],
)
def test_a_bad_request_is_explained(service, arguments, named):
    assert named in refused(service.client.post("/jobs", **arguments), 422)


@pytest.mark.usefixtures("no_new_job")
def test_a_form_that_is_cut_short_is_not_taken_for_a_shorter_file(service):
    body = b'--b\r\nContent-Disposition: form-data; name="ratings"\r\n\r\n' + CSV
    headers = {"Content-Type": "multipart/form-data; boundary=b"}
    assert "closing boundary" in refused(service.client.post("/jobs", content=body, headers=headers), 422)


def test_an_idempotency_key_makes_one_job_although_boundaries_differ(service):
    headers = {"Idempotency-Key": uuid.uuid4().hex}

    def post(ratings=CSV, **query):
        return service.client.post("/jobs", files={"ratings": ratings}, params=query, headers=headers)

    first, second = post(), post()
    assert (second.status_code, second.headers["Location"]) == (202, first.headers["Location"])
    assert first.json()["id"] in refused(post(as_csv(SMALL[1:])), 409)
    refused(post(rank=2), 409)
