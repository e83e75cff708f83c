import csv
import io

import numpy as np
import pytest

from tests.harness import ok, planted, refused

pytestmark = pytest.mark.end_to_end

ODD_IDS = ["=1+1", "007", 'a,"b"\n', "é/ü &", "-5"]
RATINGS = [*planted(400, 60), *([user, "i0", 3] for user in ODD_IDS), ["u0", "spike", 3], ["u1", "i1", 400]]
HOLDOUT = [["u0", "i1", 2.5], ["=1+1", "nothing"], *([f"u{n % 400}", f"i{n % 60}", 3] for n in range(4500))]


@pytest.fixture(scope="module")
def fitted(service):
    return service.run({"ratings": RATINGS, "holdout": HOLDOUT, "settings": {"rank": 30, "clip": [2, 4]}})


@pytest.fixture(scope="module", params=["job", "name"])
def path(request, service, fitted):
    if request.param == "job":
        yield f"/jobs/{fitted['id']}"
    else:
        ok(service.client.put("/models/queries", json={"job": fitted["id"]}))
        yield "/models/queries"
        ok(service.client.delete("/models/queries"))


@pytest.fixture(scope="module")
def factors(service, path):
    return service.get(f"{path}/factors")


def rebuilt(factors, user, item, clip=True):
    """A prediction worked out from the exported model alone."""
    value, rows = factors["offset"], []
    for side, id in ((factors["users"], user), (factors["items"], item)):
        if id in side["ids"]:
            value += side["biases"][side["ids"].index(id)]
            rows.append(side["factors"][side["ids"].index(id)])
    value += np.dot(*rows) if len(rows) == 2 else 0
    return np.clip(value, *factors["clip"]) if clip else value


def table(response):
    assert response.headers["content-type"] == "text/csv; charset=utf-8"
    return list(csv.DictReader(io.StringIO(response.text, newline="")))


@pytest.mark.parametrize("user", ["u3", "stranger", *ODD_IDS])
def test_a_prediction_follows_from_the_factors(service, path, factors, user):
    answer = service.get(f"{path}/predict", user=user, item="i5")
    # The ratings' noise is 0.05, and little else is left to doubt about a user who has many.
    assert (answer.pop("deviation") < 0.1) == (user == "u3")
    assert answer == {
        "user": user,
        "item": "i5",
        "prediction": pytest.approx(rebuilt(factors, user, "i5"), abs=1e-9),
        "known_user": user != "stranger",
        "known_item": True,
    }


def test_strict_makes_an_unknown_id_a_404(service, path):
    assert "item 'x'" in refused(service.client.get(f"{path}/predict?user=u1&item=x&strict=true"), 404)
    pairs = {"pairs": [["u1", "i1"], ["x", "i1"]]}
    assert "pairs[1]" in refused(service.client.post(f"{path}/predict?strict=true", json=pairs), 404)


@pytest.mark.parametrize("count", [0, 3, 100_000])
def test_a_batch_answers_in_order_as_single_predictions_do(service, path, count):
    distinct = [["u1", "i2"], [-5, "i0"], [2**70, "i3"], ["u7", ""], ["u9", "i9"], ["007", "i1"], [7, "i1"]]
    singles = [service.get(f"{path}/predict", user=user, item=item) for user, item in distinct]
    pairs = [distinct[n % 7] for n in range(count)]
    found = ok(service.client.post(f"{path}/predict", json={"pairs": pairs}))["predictions"]
    assert len(found) == count
    assert all(row == pytest.approx(singles[n % 7]) for n, row in enumerate(found[:7]))
    assert found == (found[:7] * (count // 7 + 1))[:count]


@pytest.mark.parametrize(
    ("route", "body", "named"),
    [
        ("predict", b"", "body"),
        ("predict", b"{}", "pairs"),
        ("predict", b'{"pairs": [["a", "b"], [1.5, "b"]]}', "pairs[1][0]"),
        ("predict", b'{"pairs": [["a", "b", 5]]}', "pairs[0]"),
        ("predict", b'{"pairs": [["\\ud800", "b"]]}', "surrogate"),
        ("predict", b'{"pairs": [["\xff", "b"]]}', "UTF-8"),
        ("predict", b'{"pairs": [[' + b"9" * 5000 + b', "b"]]}', "range"),
        ("predict", b'{"pairs": ' + b"[" * 100_000, "pairs[0][0]"),
        ("recommend", b'{"ratings": [["i1", 1e999]]}', "ratings[0][1]"),
        ("recommend", b'{"ratings": [["i1", null]]}', "ratings[0][1]"),
        ("recommend", b'{"n": 0}', "at n"),
        ("recommend", b'{"exclued": []}', "exclued"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_a_bad_body_is_explained(service, fitted, route, body, named):
    assert named in refused(service.client.post(f"/jobs/{fitted['id']}/{route}", content=body), 422)


def test_a_missing_parameter_is_named(service, path):
    assert (
        refused(service.client.get(f"{path}/predict?user=a"), 422) == "The query parameter item is required."
    )


def test_holdout_pages_add_up_to_the_holdout_and_its_score(service, path, fitted):
    first = service.get(f"{path}/holdout", limit=2500)
    second = service.get(f"{path}/holdout", limit=2500, cursor=first["next"])
    rows = first["predictions"] + second["predictions"]
    assert second["next"] is None
    assert [[row["user"], row["item"]] for row in rows] == [row[:2] for row in HOLDOUT]
    assert (rows[1]["rating"], rows[1]["known_user"], rows[1]["known_item"]) == (None, True, False)
    errors = [row["prediction"] - row["rating"] for row in rows if row["rating"] is not None]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(fitted["result"]["holdout"]["rmse"])
    whole = table(service.client.get(f"{path}/holdout?format=csv"))
    assert [float(row["prediction"]) for row in whole] == [row["prediction"] for row in rows]
    assert (whole[1]["user"], whole[1]["rating"], whole[1]["known_item"]) == ("'=1+1", "", "false")


def test_a_job_with_no_holdout_has_an_empty_one(service, job):
    assert service.get(f"/jobs/{job['id']}/holdout") == {"predictions": [], "next": None}


def test_npz_holds_the_same_model_without_pickle(service, path, factors):
    response = service.client.get(f"{path}/factors?format=npz")
    with np.load(io.BytesIO(response.content), allow_pickle=False) as arrays:
        assert (arrays["offset"], arrays["clip"].tolist()) == (factors["offset"], factors["clip"])
        for side in ("user", "item"):
            assert {name: arrays[f"{side}_{name}"].tolist() for name in factors["users"]} == factors[
                f"{side}s"
            ]


def test_csv_holds_the_same_model(service, path, factors):
    rows = table(service.client.get(f"{path}/factors?format=csv"))
    assert [float(row["bias"]) for row in rows[:3]] == [factors["offset"], *factors["clip"]]
    users = [row for row in rows if row["kind"] == "user"]
    assert {row["id"] for row in users} ^ set(factors["users"]["ids"]) == {"=1+1", "'=1+1"}
    assert [[float(row[f"factor_{k + 1}"]) for k in range(30)] for row in users] == factors["users"][
        "factors"
    ]
    excel = service.client.get(f"{path}/factors?format=csv&spreadsheet=true&user=007").text
    assert excel.startswith("\ufeffkind")
    assert "\r\nuser,'007," in excel


def test_factors_give_one_row(service, path, factors):
    one = service.get(f"{path}/factors", item="i7")
    place = factors["items"]["ids"].index("i7")
    assert one["items"] == {name: [column[place]] for name, column in factors["items"].items()}
    assert one["users"] == {"ids": [], "biases": [], "factors": []}
    assert "user 'x'" in refused(service.client.get(f"{path}/factors?user=x"), 404)


@pytest.mark.parametrize("n", [5, 1000])
def test_recommendations_are_the_best_unseen_items_before_clipping(service, path, factors, n):
    unseen = set(factors["items"]["ids"]) - {item for user, item, _ in RATINGS if user == "u2"}
    expected = sorted(unseen, key=lambda item: -rebuilt(factors, "u2", item, clip=False))[:n]
    found = service.get(f"{path}/recommend", user="u2", n=n)
    assert [row["item"] for row in found["items"]] == expected
    assert ok(service.client.post(f"{path}/recommend", json={"user": "u2", "n": n})) == found


def test_recommendation_options_reach_the_solver(service, path):
    def items(answer):
        return {row["item"] for row in answer["items"]}

    everything = items(service.get(f"{path}/recommend", user="u0", n=99, include_seen=True))
    popular = service.get(f"{path}/recommend", user="u0", n=99, include_seen=True, min_ratings=2)
    assert everything - items(popular) == {"spike"}
    query = {"ratings": [["i1", 5], ["new", 1]], "include": ["i1", "i2", "i3"], "exclude": ["i3"]}
    folded = ok(service.client.post(f"{path}/recommend", json=query))
    assert (items(folded), folded["unknown_items"], folded["known_user"]) == ({"i2"}, ["new"], False)


def test_similar_items_are_ranked_by_cosine(service, path, factors):
    vectors = dict(zip(factors["items"]["ids"], np.array(factors["items"]["factors"]), strict=True))
    found = service.get(f"{path}/similar", item="i4", n=3, min_ratings=2)["items"]
    own, best = vectors["i4"], vectors[found[0]["item"]]
    assert len(found) == 3
    assert found[0]["similarity"] == pytest.approx(own @ best / np.linalg.norm(own) / np.linalg.norm(best))
    refused(service.client.get(f"{path}/similar?item=x"), 404)


def test_the_outlier_report_finds_a_spike(service, path):
    (worst,) = service.get(f"{path}/outliers", n=1)["outliers"]
    assert (worst["user"], worst["item"], worst["rating"]) == ("u1", "i1", 400)
    for by in ("rating", "user", "item"):
        rows = service.get(f"{path}/outliers", by=by, n=1)["outliers"]
        cells = table(service.client.get(f"{path}/outliers?by={by}&n=1&format=csv"))
        assert [list(row) for row in cells] == [list(row) for row in rows]
        for written, row in zip(cells, rows, strict=True):
            assert {name: type(row[name])(cell) for name, cell in written.items()} == row
