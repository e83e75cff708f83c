"""The description is complete, its examples work, and requests generated from it cause no server error."""

import subprocess
import sys

import pytest

from service.submitting.settings import JobSettings
from tests.harness import Service, ok

pytestmark = pytest.mark.end_to_end

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.fixture(scope="module")
def description(service):
    return service.get("/openapi.json")


def test_every_operation_is_described_with_examples(description):
    operations = [operation for methods in description["paths"].values() for operation in methods.values()]
    assert len({operation["operationId"] for operation in operations}) == len(operations)
    for operation in operations:
        assert operation["description"]
        assert all(parameter["description"] for parameter in operation.get("parameters", []))
        for body in (operation.get("requestBody", {}), *operation["responses"].values()):
            if json := body.get("content", {}).get("application/json"):
                assert json["example"]
                assert json["schema"]["$ref"].rpartition("/")[2] in description["components"]["schemas"]
    in_query = {parameter["name"] for parameter in description["paths"]["/jobs"]["post"]["parameters"]}
    assert in_query >= set(JobSettings.model_fields)


def test_the_examples_work_and_show_the_fields_of_real_answers(service, description):
    def example(body):
        return body["content"]["application/json"]["example"]

    job = service.run(example(description["paths"]["/jobs"]["post"]["requestBody"]))
    for path, methods in description["paths"].items():
        for method, operation in methods.items():
            answer = operation["responses"].get("200", {"content": {}})
            if "{name}" not in path and "application/json" in answer["content"]:
                required = [each for each in operation.get("parameters", []) if each["in"] == "query"]
                query = {each["name"]: each["schema"]["examples"][0] for each in required if each["required"]}
                body = example(operation["requestBody"]) if "requestBody" in operation else None
                real = ok(service.client.request(method, path.format(id=job["id"]), params=query, json=body))
                assert real.keys() == example(answer).keys()


def test_generated_requests_get_described_answers(tmp_path, service):
    job = service.run({"ratings": [["ann", "dune", 5], [0, 0, 1], ["ann", 0, 2]], "holdout": [[0, "dune"]]})
    service.copy_job(job["id"], tmp_path / "data")
    # With no worker, generated settings cannot start an endless fit.
    with Service(tmp_path, role="api") as api:
        ok(api.client.put("/models/shop", json={"job": job["id"]}))
        # Most requests would otherwise end at a 404. The name keeps the job from being deleted.
        (tmp_path / "schemathesis.toml").write_text(
            f'[parameters]\n"path.id" = "{job["id"]}"\n"path.name" = "shop"\n'
        )
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{api.url}/openapi.json"]
        command += ["--checks", CHECKS, "--phases", "examples,fuzzing", "--max-examples", "15", "--seed", "1"]
        command += ["--exclude-operation-id", "delete_name", "--suppress-health-check", "all", "--no-color"]
        outcome = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert outcome.returncode == 0, outcome.stdout + outcome.stderr
        assert "Traceback" not in api.log()
