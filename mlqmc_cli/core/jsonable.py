"""Strict JSON: null where Python would write NaN."""

import json
import math
from collections.abc import Mapping
from typing import Any


def jsonable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        if getattr(value, "size", 0) > 16 and (abs(value) < math.inf).all():
            return value.tolist()  # a large field need not be walked through
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return value.isoformat() if hasattr(value, "isoformat") else value


def to_json(value: Any, indent: int | None = None) -> str:
    try:
        return json.dumps(value, allow_nan=False, indent=indent)
    except (TypeError, ValueError):
        return json.dumps(jsonable(value), allow_nan=False, indent=indent)
