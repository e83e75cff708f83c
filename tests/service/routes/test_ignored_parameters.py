import pytest

from tests.harness import ok


@pytest.mark.parametrize(
    ("path", "query"),
    [
        ("/predict", {"user": "u1", "item": "i1"}),
        ("/recommend", {"user": "u1", "n": 3}),
        ("/similar", {"item": "i1"}),
        ("/factors", {}),
        ("/trace", {"after": 1}),
    ],
)
def test_an_unknown_parameter_is_named_and_changes_nothing_else(service, job, path, query):
    plain = service.get(f"/jobs/{job['id']}{path}", **query)
    warned = service.get(f"/jobs/{job['id']}{path}", **query, colour="red")
    assert "warnings" not in plain
    assert ["'colour'" in warning for warning in warned.pop("warnings")] == [True]
    assert warned == plain


def test_a_near_miss_gets_a_hint_and_an_escaped_name_is_still_known(service, job):
    found = ok(service.client.get(f"/jobs/{job['id']}/recommend?%75ser=u1&min_rating=3&include_seen=1&"))
    assert [warning.endswith("did you mean min_ratings?") for warning in found["warnings"]] == [True]


def test_a_streamed_answer_is_warned_too(service, job):
    pairs = [["u1", "i1"]] * 5000
    found = ok(service.client.post(f"/jobs/{job['id']}/predict?stric=1", json={"pairs": pairs}))
    assert len(found["predictions"]) == 5000
    assert "'stric'" in found["warnings"][0]


def test_a_download_is_warned_in_a_header_that_any_name_fits(service, job):
    path = f"/jobs/{job['id']}/factors?format=csv"
    warned = service.client.get(path + "&%0D%0Aset-cookie%3A%E2%82%AC=1")
    assert warned.content == service.client.get(path).content
    assert r"'\r\nset-cookie:\u20ac'" in warned.headers["Rmfnl-Warning"]
