"""Value types that accept what people really write: 1e6 for a count, "0.5", "95%", C:\\paths."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainSerializer, WrapValidator

from mlqmc_cli.core import limits
from mlqmc_cli.core.counts import HALF_A_POINT

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_CLOCK = re.compile(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)")
_UNITS = {"s": 1, "min": 60, "h": 3600, "d": 86400}


def as_number(value: Any) -> int | float:
    if isinstance(value, str):
        text = value.strip().replace("\N{MINUS SIGN}", "-")
        if _NUMBER.fullmatch(text):
            return int(text) if text.lstrip("+-").isdigit() else float(text)
        if re.fullmatch(r"[+-]?[\d.]*,[\d.,eE+-]+", text):
            raise ValueError(f"{value!r} is ambiguous: use a decimal point and no comma")
    elif isinstance(value, int | float) and not isinstance(value, bool):
        return value
    raise ValueError(f"expected a number, not {value!r}")


def as_count(value: Any) -> int:
    count = as_number(value)
    if isinstance(count, float) and not (count.is_integer() and abs(count) <= 2**53):
        raise ValueError(f"expected a whole number, not {value!r}")
    return int(count)


def as_flag(value: Any) -> bool:
    if isinstance(value, str) and value.strip().lower() in ("true", "false"):
        return value.strip().lower() == "true"
    if not isinstance(value, bool):
        raise ValueError(f"expected true or false, not {value!r}")
    return value


def _as_fraction(value: Any) -> float:
    if isinstance(value, str) and value.strip().endswith("%"):
        return float(f"{as_number(value.strip()[:-1]) / 100:.15g}")
    return as_number(value)


def _as_confidence(value: Any) -> float:
    confidence = _as_fraction(value)
    if 50 <= confidence < 100:
        confidence = float(f"{confidence / 100:.15g}")
    if not 0.5 <= confidence < 1:
        raise ValueError(
            f'{value!r} is not a confidence from 50% to below 100%: write 0.95 or "95%"'
        )
    return confidence


def _as_seconds(value: Any) -> float:
    if hasattr(value, "hour") and not hasattr(value, "year"):  # TOML reads 01:30:00 as a time
        return float(3600 * value.hour + 60 * value.minute + value.second)
    if isinstance(value, str):
        text = value.strip().lower()
        if clock := _CLOCK.fullmatch(text):
            days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
            return 86400 * days + 3600 * hours + 60 * minutes + seconds
        if with_unit := re.fullmatch(r"(.*\d)\s*(s|min|h|d)", text):
            return as_number(with_unit[1]) * _UNITS[with_unit[2]]
        if not _NUMBER.fullmatch(text):
            raise ValueError(f'expected seconds, "90 min", "2 h" or "HH:MM:SS", not {value!r}')
    return as_number(value)


def _as_path(value: Any) -> str:
    if hasattr(value, "__fspath__"):
        value = value.__fspath__()
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"expected text in quotes, not {value!r}")
    if any(character < " " for character in value):
        raise ValueError(
            f"{value!r} holds a control character, because TOML reads a backslash between "
            "double quotes as an escape: use forward slashes or single quotes"
        )
    return value.strip().replace("\\", "/")


def _as_choice(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _as_inner_path(value: Any) -> str:
    path = _as_path(value)
    if path.startswith("/") or ".." in path.split("/"):
        raise ValueError(f"{value!r} is not inside the sample's working folder: give a plain name")
    return path


def _as_text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float) or "\0" in str(value):
        raise ValueError(f"expected text in quotes, not {value!r}")
    return str(value)


def _as_steps(value: Any) -> list[str] | list[list[str]]:
    if isinstance(value, list) and any(isinstance(step, list) for step in value):
        if not all(isinstance(step, list) for step in value):
            raise ValueError('give each step as a list: [["mesher", "part"], ["solver"]]')
        return [_as_command(step) for step in value]
    return _as_command(value)


def _as_command(value: Any) -> list[str]:
    if isinstance(value, str) and len(value.split()) == 1:
        return [value.strip()]
    if not isinstance(value, list) or not value or value[0] == "":
        raise ValueError(
            'expected a list such as ["./solver", "--level", "{level}"], since no shell splits it'
        )
    return [_as_text(item) for item in value]


def _as_url(value: Any) -> str:
    url = _as_text(value).strip()
    if not re.fullmatch(r"https?://[^\s/?#]+(/\S*)?", url, re.IGNORECASE):
        raise ValueError(f'expected an address such as "http://localhost:4242", not {value!r}')
    return url


def _as_environment(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    for name, given in value.items():
        if not re.fullmatch(r"[^=\s\0]+", name) or given == []:
            raise ValueError(f"{name!r} = {given!r} cannot be an environment variable")
    return {
        name: [_as_text(item) for item in (given if isinstance(given, list) else [given])]
        for name, given in value.items()
    }


def _as_variables(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    _as_environment(value)
    return {name: _as_text(given) for name, given in value.items()}


def _as_level_values(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    result: dict[str, Any] = {}
    for name, given in value.items():
        if not re.fullmatch(r"[^\W\d]\w*", name) or name in ("level", "x"):
            raise ValueError(f"{name!r} cannot be a name here. Use letters, digits and _")
        axis = (
            {"axis": as_count(given["axis"])} if isinstance(given, dict) and "axis" in given else {}
        )
        keys = set(given) - {"axis"} if isinstance(given, dict) else None
        if axis and keys == {"values"} and isinstance(given["values"], list) and given["values"]:
            result[name] = {"values": given["values"], **axis}
        elif keys == {"start", "factor"}:
            result[name] = {key: as_number(given[key]) for key in ("start", "factor")} | axis
            if not (abs(result[name]["start"]) < 1e100 and 1e-4 < result[name]["factor"] < 1e4):
                raise ValueError(f"{name} needs a finite start, and a factor such as 2 or 0.5")
        elif isinstance(given, list) and given:
            result[name] = given
        else:
            raise ValueError(
                f"{name} needs a value for each level, as in [0.4, 0.2, 0.1], or "
                "{ start = 0.4, factor = 0.5 }"
            )
    return result


def _as_sizes(value: Any) -> Any:
    if isinstance(value, str):
        return value
    if isinstance(value, list) and value:
        return [as_number(each) for each in value]
    if isinstance(value, dict) and set(value) == {"start", "factor"}:
        return _as_level_values({"size": value})["size"]
    raise ValueError(
        'expected the name of a per_level value, as in "h"; a size for each level, as in '
        "[0.4, 0.2, 0.1]; or { start = 0.4, factor = 0.5 }"
    )


def _as_input_tables(value: Any) -> Any:
    """Spells out short forms. TOML writes plain values before tables, which would reorder them."""
    if not (isinstance(value, dict) and any(isinstance(each, dict) for each in value.values())):
        return value
    if any(key.strip().lower() == "distribution" and isinstance(value[key], str) for key in value):
        return value
    return {
        name: given
        if isinstance(given, dict)
        else {"distribution" if isinstance(given, str) else "value": given}
        for name, given in value.items()
    }


def _as_column(value: Any) -> str | int:
    return value.strip() if isinstance(value, str) and value.strip() else as_count(value)


def _as_grid(value: Any) -> Any:
    if not isinstance(value, dict):
        if value == []:
            raise ValueError("is an empty list. Give a number, or several")
        return value if isinstance(value, list) else [value]
    if set(value) != {"start", "stop", "count"}:
        raise ValueError("expected a list of numbers, or { start = 0, stop = 1, count = 11 }")
    if not 2 <= as_count(value["count"]) <= limits.OUTPUT_VALUES:
        raise ValueError(f"count must be from 2 to {limits.OUTPUT_VALUES:,}")
    return {key: as_number(number) for key, number in value.items()}


def _as_noise(value: Any) -> float | str:
    """Text that is no number, share or "unknown" names a column."""
    text = value.strip() if isinstance(value, str) else ""
    if text.lower() == "unknown":
        return "unknown"
    if text and not text.endswith("%") and not _NUMBER.fullmatch(text):
        return text
    if not 0 < (number := _as_fraction(value)) < float("inf"):
        raise ValueError(f"{value!r} is no noise level. It must be above 0")
    return text if text.endswith("%") else number


def _as_per_level(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


_finite = Field(allow_inf_nan=False)
Number = Annotated[float, _finite, BeforeValidator(as_number)]
Positive = Annotated[float, _finite, Field(gt=0), BeforeValidator(as_number)]
NonNegative = Annotated[float, _finite, Field(ge=0), BeforeValidator(as_number)]
Fraction = Annotated[float, _finite, Field(ge=0, le=1), BeforeValidator(_as_fraction)]
Relative = Annotated[float, _finite, Field(gt=0, lt=1), BeforeValidator(_as_fraction)]
Confidence = Annotated[float, BeforeValidator(_as_confidence)]
Seconds = Annotated[float, _finite, Field(gt=0), BeforeValidator(_as_seconds)]
Interval = Annotated[float, _finite, Field(ge=0), BeforeValidator(_as_seconds)]
Count = Annotated[int, Field(ge=1, le=limits.POINTS), BeforeValidator(as_count)]
Runs = Annotated[int, Field(ge=0, le=limits.POINTS), BeforeValidator(as_count)]
Points = Annotated[
    Count,
    WrapValidator(lambda value, as_whole: value if value == HALF_A_POINT else as_whole(value)),
    PlainSerializer(lambda value: value),
]
Level = Annotated[int, Field(ge=0, le=limits.LEVEL), BeforeValidator(as_count)]
Step = Annotated[int, Field(ge=1, le=limits.LEVEL), BeforeValidator(as_count)]
Dimension = Annotated[int, Field(ge=1, le=limits.DIMENSION), BeforeValidator(as_count)]
Replications = Annotated[int, Field(ge=1, le=limits.REPLICATIONS), BeforeValidator(as_count)]
Workers = Annotated[int, Field(ge=1, le=limits.WORKERS), BeforeValidator(as_count)]
Ranks = Annotated[int, Field(ge=1, le=limits.RANKS), BeforeValidator(as_count)]
PerLevel = Annotated[list[Ranks], Field(min_length=1), BeforeValidator(_as_per_level)]
ExitCodes = Annotated[
    list[Annotated[int, Field(ge=0, le=255), BeforeValidator(as_count)]],
    Field(min_length=1),
    BeforeValidator(_as_per_level),
]
Retries = Annotated[int, Field(ge=0, le=100), BeforeValidator(as_count)]
Interlacing = Annotated[int, Field(ge=1, le=4), BeforeValidator(as_count)]
Seed = Annotated[int, Field(ge=0, le=2**63 - 1), BeforeValidator(as_count)]
Flag = Annotated[bool, BeforeValidator(as_flag)]
PathText = Annotated[str, BeforeValidator(_as_path)]
InnerPath = Annotated[str, BeforeValidator(_as_inner_path)]
Paths = Annotated[list[PathText], BeforeValidator(_as_list)]
Command = Annotated[list[str] | list[list[str]], BeforeValidator(_as_steps)]
InnerPaths = Annotated[list[InnerPath], BeforeValidator(_as_list)]
Variables = Annotated[dict[str, str], BeforeValidator(_as_variables)]
Correlation = Annotated[float, _finite, Field(ge=-1, le=1), BeforeValidator(as_number)]
LevelValues = Annotated[dict[str, Any], BeforeValidator(_as_level_values)]
Sizes = Annotated[str | list[float] | dict[str, float], BeforeValidator(_as_sizes)]
Order = Annotated[float, _finite, Field(ge=0.1, le=12), BeforeValidator(as_number)]
InputTables = Annotated[dict[str, Any], BeforeValidator(_as_input_tables)]
Noise = Annotated[float | str, BeforeValidator(_as_noise)]
Position = Annotated[int, BeforeValidator(as_count)]
Column = Annotated[str | int, BeforeValidator(_as_column)]
Grid = Annotated[list[Number] | dict[str, float], BeforeValidator(_as_grid)]
Url = Annotated[str, BeforeValidator(_as_url)]
Environment = Annotated[dict[str, list[str]], BeforeValidator(_as_environment)]
Names = Annotated[list[str], Field(min_length=1), BeforeValidator(_as_list)]
Choice = BeforeValidator(_as_choice)
