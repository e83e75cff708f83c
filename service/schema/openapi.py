"""The parts of the OpenAPI description that FastAPI cannot derive, since we handle bodies ourselves."""

import json
from collections.abc import Iterable
from typing import Any

import msgspec
from fastapi import FastAPI, Response
from pydantic import BaseModel

from service.schema.examples import EXAMPLES, RATINGS_CSV
from service.submitting.settings import MAX_NAME_LENGTH, JobSettings
from service.web import refusals
from service.web.access import OPEN_PATHS
from solver.model import outliers

Schema = dict[str, Any]

EVENT_STREAM = "text/event-stream"
DOWNLOADS = {"csv": "text/csv", "jsonl": "application/jsonl", "npz": "application/octet-stream"}

_REFERENCE = "#/components/schemas/{name}"
_TEXT, _NUMBER, _NULL = {"type": "string"}, {"type": "number"}, {"type": "null"}
_FILE = {"type": "string", "format": "binary"}
_ID = {"type": ["string", "integer"]}
_NAME = {"type": "string", "maxLength": MAX_NAME_LENGTH, "description": "A label for the job."}
_EVENT = {"event": {"enum": ["trace", "job", "problem"]}, "id": _TEXT, "data": _TEXT}
_TEXTS = {"text/plain": _TEXT, EVENT_STREAM: {"type": "object", "properties": _EVENT}}
_PATH_PARAMETERS = {"id": ("A job's id.", EXAMPLES["Job"]["id"]), "name": ("A model's name.", "shop")}
_ERRORS = {
    401: "A key is set, and the request does not carry it.",
    403: "The key is read-only, or the request comes from another site's page.",
    404: "There is no such job, name or id.",
    408: "The body stopped arriving.",
    409: "The job has no model, a name points to it, or the idempotency key was used for another request.",
    413: "The request is past a size limit.",
    422: "The input is not valid.",
    429: "The queue or the service is full; try again after Retry-After seconds.",
    503: "Storage or the queue cannot be used; try again after Retry-After seconds.",
    507: "Storage is full.",
}

# The msgspec shapes and dataclasses that routes take and give, by name. FastAPI knows only pydantic's.
_shapes_in_use: dict[str, type] = {}


def described(
    answer: type | str,
    *,
    status: int = 200,
    query: type[BaseModel] | None = None,
    body: type | None = None,
    downloads: Iterable[str] = (),
    errors: Iterable[int] = (),
) -> dict[str, Any]:
    """A route's options. `answer` is a shape or a media type; `errors` go beyond what `_finish` infers."""
    for shape in (answer, body):
        if isinstance(shape, type) and not issubclass(shape, BaseModel):
            _shapes_in_use[shape.__name__] = shape
    content = (
        {answer: {"schema": _TEXTS.get(answer, _FILE)}} if isinstance(answer, str) else _json(answer.__name__)
    )
    content |= {DOWNLOADS[format]: {"schema": _FILE} for format in downloads}
    responses: dict[int, Schema] = {status: {"content": content}} | {code: {} for code in errors}
    options: dict[str, Any] = {"responses": responses, "response_model": None}
    if isinstance(answer, type) and issubclass(answer, BaseModel):
        options["response_model"] = answer
    else:
        options["response_class"] = Response
    extra: Schema = {}
    if body:
        extra["requestBody"] = {"required": True, "content": _json(body.__name__)}
    if query:
        extra["parameters"] = _parameters(query.model_json_schema())
    return options | {"openapi_extra": extra}


def _parameters(model: Schema) -> list[Schema]:
    """A query parameter for each of an object's properties."""
    parameters = []
    for name, schema in model["properties"].items():
        forms = [form for form in schema.get("anyOf", [schema]) if form != _NULL]
        parameter = {"name": name, "in": "query", "required": name in model.get("required", ())}
        # In a query string a pair or a choice of types is just text.
        simple = forms[0] if len(forms) == 1 else _TEXT
        parameters.append(parameter | {"description": schema["description"], "schema": simple})
    return parameters


def _reference(name: str) -> Schema:
    return {"$ref": _REFERENCE.format(name=name)}


def _json(name: str) -> Schema:
    return {"application/json": {"schema": _reference(name)}}


def _object(properties: Schema, *required: str) -> Schema:
    return {"type": "object", "properties": properties, "required": list(required)}


def _list(member: Schema) -> Schema:
    return {"type": "array", "items": member}


def complete(app: FastAPI) -> None:
    """Edit the description that FastAPI keeps and serves."""
    description = app.openapi()
    components = description["components"]
    for unused in ("HTTPValidationError", "ValidationError"):
        del components["schemas"][unused]
    components["schemas"] |= _shapes() | _submission()
    components["securitySchemes"] = {
        "key": {"type": "http", "scheme": "bearer", "description": "RMFNL_API_KEY or RMFNL_READ_KEY, if set."}
    }
    _describe_submitting(description["paths"]["/jobs"]["post"], components["schemas"]["JobSettings"])
    for path, operations in description["paths"].items():
        for operation in operations.values():
            operation["operationId"] = operation["summary"].lower().replace(" ", "_")
            _finish(path, operation)
            _add_examples(operation)


def _shapes() -> Schema:
    reports = outliers.DistrustedRating, outliers.DistrustedUser, outliers.DistrustedItem
    # msgspec cannot describe a union of lists, which is what Outliers holds.
    shapes = [shape for name, shape in _shapes_in_use.items() if name != "Outliers"]
    _, schemas = msgspec.json.schema_components([*shapes, *reports], ref_template=_REFERENCE)
    rows = {"anyOf": [_reference(report.__name__) for report in reports]}
    members = {"type": _TEXT, "title": _TEXT, "status": {"type": "integer"}, "detail": _TEXT}
    return schemas | {
        "Outliers": _object({"outliers": _list(rows)}, "outliers"),
        "Problem": _object(members, *members),
    }


def _table(rated: bool) -> Schema:
    rating = _NUMBER if rated else {"type": ["number", "null"]}
    row = {"type": "array", "prefixItems": [_ID, _ID, rating], "minItems": 2 + rated, "maxItems": 3}
    forms = [_list(row)]
    for names in (("user", "item", "rating"), ("row", "col", "data")):
        cells = dict(zip(names, (_ID, _ID, rating), strict=True))
        columns = _object({name: _list(cell) for name, cell in cells.items()}, *names[: 2 + rated])
        forms += [columns, _list({"anyOf": [columns, _object(cells, *names[: 2 + rated])]})]
    return {"anyOf": forms, "description": "Rows of user, item and rating; or columns; or a list of objects."}


def _submission() -> Schema:
    members = {
        "ratings": _table(rated=True),
        "holdout": {"anyOf": [_table(rated=False), _NULL]},
        "settings": _reference("JobSettings"),
        "name": _NAME,
    }
    return {
        "JobSettings": JobSettings.model_json_schema(),
        "Submission": _object(members, "ratings") | {"additionalProperties": False},
    }


def _describe_submitting(operation: Schema, settings: Schema) -> None:
    fields = {"ratings": _FILE, "holdout": _FILE, "settings": _reference("JobSettings"), "name": _NAME}
    content = _json("Submission") | {
        "multipart/form-data": {
            "schema": _object(fields, "ratings"),
            "encoding": {"settings": {"contentType": "application/json"}},
        },
        "text/csv": {"schema": _TEXT, "example": RATINGS_CSV},
        "application/octet-stream": {"schema": _FILE},
    }
    operation["requestBody"] = {"required": True, "content": content}
    operation["responses"]["202"]["headers"] = {
        "Location": {"description": "The job's path.", "schema": _TEXT}
    }
    operation["parameters"] += _parameters(_object({"name": _NAME} | settings["properties"]))


def _finish(path: str, operation: Schema) -> None:
    """Add the path's parameter, the key, and the errors that follow from the kind of route."""
    errors = {int(code) for code in operation["responses"] if int(code) >= 400}
    for name, (description, example) in _PATH_PARAMETERS.items():
        if f"{{{name}}}" in path:
            others = [each for each in operation.get("parameters", []) if each["in"] != "path"]
            own = {"name": name, "in": "path", "required": True, "schema": _TEXT}
            operation["parameters"] = [own | {"description": description, "example": example}, *others]
            errors |= {404, 409}
    if any(parameter["in"] == "query" for parameter in operation.get("parameters", [])):
        errors.add(422)
    if "requestBody" in operation:
        errors |= {408, 413, 422}
    if path not in OPEN_PATHS:
        operation["security"] = [{"key": []}, {}]
        errors |= {401, 403, 503}
    for code in sorted(errors):
        example = json.loads(refusals.document(code, _ERRORS[code]))
        content = {refusals.MEDIA_TYPE: {"schema": _reference("Problem"), "example": example}}
        operation["responses"][str(code)] = {"description": _ERRORS[code], "content": content}


def _add_examples(operation: Schema) -> None:
    """Last of all, since FastAPI drops the nulls from what passes through it."""
    for body in (operation.get("requestBody", {}), *operation["responses"].values()):
        content = body.get("content", {}).get("application/json")
        if content and (name := content["schema"]["$ref"].rpartition("/")[2]) in EXAMPLES:
            content["example"] = EXAMPLES[name]
