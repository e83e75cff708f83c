"""docs/api.md names every route, setting and field of a job that the service has."""

import re
from pathlib import Path

from service.submitting.settings import JobSettings
from worker import records

CODE = re.findall(r"(?<!`)`([^`\n]+)`", (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8"))


def test_the_routes_are_exactly_those_of_the_service(service):
    def short(route):
        """The routes of a model are listed once, without either prefix."""
        return re.sub(r" /(jobs/\{id\}|models/\{name\})/", " /", route.partition("?")[0])

    paths = service.get("/openapi.json")["paths"]
    served = {short(f"{method.upper()} {path}") for path, methods in paths.items() for method in methods}
    assert {short(span) for span in CODE if re.match("(GET|POST|PUT|DELETE) /", span)} == served


def test_every_setting_is_named():
    assert JobSettings.model_fields.keys() - set(CODE) == set()


def test_every_field_of_a_job_is_named():
    parts = records.Job, records.Data, records.Result, records.Quality, records.Changed, records.Promotion
    fields = {name for part in parts for name in part.model_fields}
    assert fields - set(re.findall(r"\w+", " ".join(CODE))) == set()
