"""Studies as TOML and as JSON Schema."""

from collections.abc import Mapping
from typing import Any

import tomli_w

from mlqmc_cli.errors import InputError
from mlqmc_cli.study.schema import Study


def to_toml(document: Mapping[str, Any]) -> str:
    try:
        return tomli_w.dumps(document)
    except TypeError:
        raise InputError("The study holds None, which TOML cannot store. Leave it out.") from None


def json_schema() -> dict[str, Any]:
    schema = Study.model_json_schema(by_alias=True)
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
