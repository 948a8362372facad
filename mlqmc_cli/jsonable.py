"""Strict JSON: null where Python would write NaN."""

import json
import math
from collections.abc import Mapping
from typing import Any


def jsonable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return value.isoformat() if hasattr(value, "isoformat") else value


def to_json(value: Any, indent: int | None = None) -> str:
    return json.dumps(jsonable(value), allow_nan=False, indent=indent)
