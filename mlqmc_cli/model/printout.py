"""The numbers that an external program wrote, as named outputs."""

import re

import numpy as np

from mlqmc_cli.errors import SampleError
from mlqmc_cli.model.outputs import DEFAULT_NAME, Named

# Fortran writes 1.0D-3, and drops the letter from an exponent of three digits.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?|[+-]?(?:nan|inf|infinity)",
    re.IGNORECASE,
)
_NAMED = re.compile(r"\s*([A-Za-z_][\w.-]*)\s*[=:](.*)")


def _numbers(text: str) -> list[float]:
    numbers = []
    for word in text.replace(",", " ").replace(";", " ").split():
        if not (match := _NUMBER.fullmatch(word)):
            hint = (
                "Fortran prints stars when a number does not fit its format."
                if set(word) == {"*"}
                else "If the program prints other text too, set model.output_pattern."
            )
            raise SampleError("shape", f"The output holds {word[:60]!r}, not a number. {hint}")
        numbers.append(float(f"{match[1]}e{match[2] or match[3] or 0}" if match[1] else word))
    return numbers


def read_printout(text: str, pattern: re.Pattern[str] | None) -> Named:
    """Lines of numbers or of `name = numbers`; or else the groups of the pattern's last match."""
    found: dict[str, list[float]] = {}
    if pattern:
        for match in pattern.finditer(text):
            groups = match.groupdict() or {DEFAULT_NAME: match[1]}
            found |= {name: _numbers(part) for name, part in groups.items() if part is not None}
        if missing := [name for name in pattern.groupindex or [DEFAULT_NAME] if name not in found]:
            raise SampleError("shape", f"model.output_pattern finds no {missing[0]} in the output.")
        found = {name: found[name] for name in pattern.groupindex or found}
    else:
        name = DEFAULT_NAME
        for line in text.splitlines():
            line = line.partition("#")[0]
            if named := _NAMED.fullmatch(line):
                name, line = named.groups()
                if name in found:
                    raise SampleError(
                        "shape",
                        f"{name} is given twice. Set model.output_pattern to take the last.",
                    )
                found[name] = []
            if numbers := _numbers(line):
                found.setdefault(name, []).extend(numbers)
    if not found or not all(found.values()):
        raise SampleError("shape", "The output holds no number where one is expected.")
    return {name: np.array(each[0] if len(each) == 1 else each) for name, each in found.items()}
