"""Dakota's parameters and results files, so that an existing analysis driver runs unchanged."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mlqmc_cli.core.text_files import parse_number
from mlqmc_cli.errors import SampleError
from mlqmc_cli.model.outputs import Named

PARAMETERS, RESULTS = "params.in", "results.out"


def _scalars(variables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, list):
            prefix = name if name == "x" else f"{name}_"
            yield from ((f"{prefix}{number}", each) for number, each in enumerate(value, start=1))
        else:
            yield name, value


def parameters_text(
    variables: Mapping[str, Any], responses: Sequence[str], number: int, aprepro: bool
) -> str:
    """Asks for the value of each response, and for no derivative."""
    scalars = dict(_scalars(variables))
    continuous = [(i, n) for i, n in enumerate(scalars, start=1) if isinstance(scalars[n], float)]
    rows: list[tuple[Any, str, str]] = [
        (len(scalars), "variables", "DAKOTA_VARS"),
        *((value, name, name) for name, value in scalars.items()),
        (len(responses), "functions", "DAKOTA_FNS"),
        *((1, f"ASV_{i}:{name}", "") for i, name in enumerate(responses, start=1)),
        (len(continuous), "derivative_variables", "DAKOTA_DER_VARS"),
        *((own, f"DVV_{i}:{name}", "") for i, (own, name) in enumerate(continuous, start=1)),
        (0, "analysis_components", "DAKOTA_AN_COMPS"),
        (number, "eval_id", "DAKOTA_EVAL_ID"),
        (0, "metadata", "DAKOTA_METADATA"),
    ]
    lines = []
    for value, tag, aprepro_tag in rows:
        text = f"{value:.15e}" if isinstance(value, float) else str(value)
        if aprepro:
            text = f'{"":21}"{text}"' if isinstance(value, str) else text
            lines.append(f"{'':20}{{ {aprepro_tag or tag:<15} = {text:>22} }}\n")
        else:
            lines.append(f"{'':21}{text:>22} {tag}\n")
    return "".join(lines)


def combined(parts: Mapping[str, str], responses: Sequence[str]) -> str:
    """The results of several drivers, by file name, as one results file.

    Dakota adds them. Where no driver gives all responses, each is taken to give the next ones.
    """
    if all(len(_values_in(text)[0]) < len(responses) for text in parts.values()):
        return "\n".join(map(_without_derivatives, parts.values()))
    terms = []
    for name, text in parts.items():
        try:
            terms.append(read_results(text, responses))
        except SampleError as error:
            raise SampleError(error.kind, f"{name}: {error}") from None
    return "".join(f"{sum(float(term[name]) for term in terms)!r}\n" for name in responses)


def _without_derivatives(text: str) -> str:
    return re.sub(r"(?<!\S)\[.*", "", text, flags=re.DOTALL)


def _values_in(text: str) -> tuple[list[float], dict[int, str]]:
    """And the labels, by the position of their values."""
    if text.lstrip().lower().startswith("fail"):
        raise SampleError("exit", f"The driver reported a failure: {text.strip()[:200]}")
    values: list[float] = []
    labels: dict[int, str] = {}
    for word in _without_derivatives(text).split():
        if (number := parse_number(word)) is not None:
            values.append(number)
        elif not values or len(values) - 1 in labels or not re.match(r"[^\W\d]", word):
            raise SampleError("shape", f"The results file holds {word[:60]!r}, not a number.")
        else:
            labels[len(values) - 1] = word
    return values, labels


def read_results(text: str, responses: Sequence[str]) -> Named:
    """Values in the order of `responses`, each perhaps followed by a label."""
    values, labels = _values_in(text)
    if len(values) != len(responses):
        raise SampleError(
            "shape",
            f"The results file holds {len(values)} values, but [model.outputs] names "
            f"{len(responses)}: {', '.join(responses)}.",
        )
    spelled = {name.casefold(): name for name in responses}
    labels = {
        at: name if name in responses else spelled.get(name.casefold(), name)
        for at, name in labels.items()
    }
    if sorted(labels.values()) == sorted(responses):
        return {labels[position]: np.array(value) for position, value in enumerate(values)}
    for position, label in labels.items():
        if label in responses and label != responses[position]:
            raise SampleError(
                "shape",
                f"Value {position + 1} of the results file is labelled {label}, but "
                f"[model.outputs] has {responses[position]} there. Give them the same order.",
            )
    return {name: np.array(value) for name, value in zip(responses, values, strict=True)}
