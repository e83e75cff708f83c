"""The small pieces of JSON Schema from which the OpenAPI description is put together."""

from typing import Any

Schema = dict[str, Any]

REFERENCE = "#/components/schemas/{name}"
TEXT: Schema = {"type": "string"}
NUMBER: Schema = {"type": "number"}
INTEGER: Schema = {"type": "integer"}
NULL: Schema = {"type": "null"}
FILE: Schema = {"type": "string", "format": "binary"}
ID: Schema = {"type": ["string", "integer"]}


def reference(name: str) -> Schema:
    return {"$ref": REFERENCE.format(name=name)}


def referent(schema: Schema) -> str:
    """The name in a reference."""
    return str(schema["$ref"].rpartition("/")[2])


def json_of(name: str) -> Schema:
    return {"application/json": {"schema": reference(name)}}


def object_of(properties: Schema, *required: str) -> Schema:
    return {"type": "object", "properties": properties, "required": list(required)}


def list_of(member: Schema) -> Schema:
    return {"type": "array", "items": member}


def tuple_of(*members: Schema) -> Schema:
    return {"type": "array", "prefixItems": list(members), "minItems": len(members), "maxItems": len(members)}


def query_parameters(model: Schema) -> list[Schema]:
    """A query parameter for each of an object's properties."""
    parameters = []
    for name, schema in model["properties"].items():
        forms = [form for form in schema.get("anyOf", [schema]) if form != NULL]
        parameter = {"name": name, "in": "query", "required": name in model.get("required", ())}
        # In a query string a pair or a choice of types is just text.
        simple = forms[0] if len(forms) == 1 else TEXT
        examples = {"examples": schema["examples"]} if "examples" in schema else {}
        parameters.append(parameter | {"description": schema["description"], "schema": simple | examples})
    return parameters
