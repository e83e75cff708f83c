"""A service's answers, kept so that a later release can be held to them."""

import math

from tests.harness import ok


def record(service, paths):
    return {path: ok(service.client.get(path)) for path in paths}


def assert_answers_as_recorded(service, answers):
    for path, answer in answers.items():
        _assert_includes(ok(service.client.get(path)), answer, path)


def _assert_includes(found, expected, place):
    """A later release may add fields."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            _assert_includes(found[key], value, f"{place} {key}")
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            _assert_includes(*pair, place)
    elif isinstance(expected, float):
        assert math.isclose(found, expected, rel_tol=0, abs_tol=1e-5), f"{place}: {found} was {expected}"
    else:
        assert found == expected, f"{place}: {found!r} was {expected!r}"
