"""Check stored JSON against a schema."""

from dataclasses import dataclass
from typing import Any

from vmshare_train.io.storage import reporting_damage_in as reporting_damage_in

_WORDS = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "an object",
}


@dataclass(frozen=True)
class OrNull:
    """A schema that also allows null."""

    schema: Any


def check_schema(value: Any, schema: Any, where: str = "") -> None:
    """Raise a `ValueError` that names the part of `value` that does not fit. Keys outside the schema are ignored.

    A schema is a type, `OrNull(schema)`, `[schema]` for a list, a tuple of schemas for a list of that length,
    `{str: schema}` for any keys, or a dict of schemas by key, where a key that ends in "?" may be missing.
    """
    if isinstance(schema, OrNull):
        if value is not None:
            check_schema(value, schema.schema, where)
    elif isinstance(schema, dict):
        check_schema(value, dict, where)
        _check_keys(value, schema, where)
    elif isinstance(schema, list | tuple):
        check_schema(value, list, where)
        schemas = schema * len(value) if isinstance(schema, list) else schema
        if len(value) != len(schemas):
            raise ValueError(f"{where} must have {len(schemas)} entries, not {len(value)}")
        for index, item in enumerate(value):
            check_schema(item, schemas[index], f"{where}[{index}]")
    elif type(value) is not schema and (type(value), schema) != (int, float):
        raise ValueError(f"{where} must be {_WORDS[schema]}, not {value!r:.60}")


def _check_keys(value: dict[str, Any], schema: dict[Any, Any], where: str) -> None:
    prefix = f"{where}." if where else ""
    if str in schema:
        for name, item in value.items():
            check_schema(item, schema[str], prefix + name)
        return
    for key, part in schema.items():
        name = key.removesuffix("?")
        if name in value:
            check_schema(value[name], part, prefix + name)
        elif name == key:
            raise ValueError(f"{prefix}{name} is missing")
