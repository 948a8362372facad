"""How fits, derived outputs and reports grow with ten times the samples, inputs or outputs.

Times are whole processes' processor seconds, so a ratio below 10 includes a fixed start-up.
"""

import argparse
import contextlib
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import tomli_w

from benchmarks.recorded import figures
from benchmarks.usage import Usage, usage_of

MOST_TIME, MOST_MEGABYTES = 12, 1000
_MODEL = """
import numpy as np

def f(level, x, size):
    a = x @ (1 / np.arange(1, x.shape[1] + 1) ** 2)
    q = np.exp(a / 2) * (1 + 4.0**-level * np.cos(x[:, 0]))
    return {"q": q, "field": q[:, None] * np.cos(np.outer(x[:, 1], np.linspace(0, 1, size)))}

def named(level, x, size):
    return {f"q{k}": each for k, each in enumerate(f(level, x, size)["field"].T)}
"""
# `report stats` is timed with so many named outputs. The larger run's samples exceed what the
# report holds in memory. The plain sum keeps it short, as fits take the same time for each output.
_NAMED_OUTPUTS, _NAMED_SAMPLES, _MOST_TIME_OF_NAMED = (20, 200), 32_768, 10
# The samples on the coarsest level, the inputs and the field's size, and which of them grows.
_CASES = {
    "samples": ((50_000, 8, 4), 0),
    "inputs": ((4_000, 100, 4), 1),
    "field size": ((400, 8, 5_000), 2),
}
_DERIVED = {
    "spread": {"statistic": "std", "of": "field"},
    "high": {"statistic": "exceedance", "of": "q", "threshold": 1.5},
    "tail": {"statistic": "cvar", "of": "q", "probability": 0.9},
}
_STEPS = {
    "run": ("run", "study.toml"),
    "report stats": ("report", "stats"),
    "report sensitivity": ("report", "sensitivity"),
    "report html": ("report", "html"),
}


@contextlib.contextmanager
def _folder_with(study: dict) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "model.py").write_text(_MODEL)
        (Path(name) / "study.toml").write_text(tomli_w.dumps(study))
        yield Path(name)


def _steps(samples: int, inputs: int, size: int) -> dict[str, Usage]:
    model = {"entry": "model.py:f", "dimension": inputs, "inputs": "normal"}
    points = [samples // 4**level for level in range(4)]
    study = {
        "seed": 1,
        "model": model | {"parameters": {"size": size}},
        "sampler": {"kind": "iid"},
        "method": {"allocation": "fixed", "points": points, "estimator": "auto"},
        "derived": _DERIVED,
        "resources": {"strategy": "serial"},
    }
    with _folder_with(study) as folder:
        return {step: usage_of(folder, *words) for step, words in _STEPS.items()}


def _stats_of_named(outputs: int) -> Usage:
    model = {"entry": "model.py:named", "dimension": 8, "inputs": "normal"}
    points = [_NAMED_SAMPLES // 4**level for level in range(4)]
    study = {
        "seed": 1,
        "model": model | {"parameters": {"size": outputs}},
        "sampler": {"kind": "iid"},
        "method": {"allocation": "fixed", "points": points, "estimator": "plain"},
    }
    with _folder_with(study) as folder:
        usage_of(folder, *_STEPS["run"])
        return usage_of(folder, *_STEPS["report stats"])


def _named_outputs() -> None:
    few, many = (_stats_of_named(count).processor_seconds for count in _NAMED_OUTPUTS)
    print(f"`report stats` on {_NAMED_OUTPUTS} named outputs: {few:.1f} s and {many:.1f} s")
    name = "Time of report stats with ten times the named outputs"
    figures.at_most(name, many / few, _MOST_TIME_OF_NAMED, slack_to_target=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--named-outputs", action="store_true", help="only that comparison")
    only_named = parser.parse_args().named_outputs
    _named_outputs()
    if only_named:
        return figures.exit_code()
    _steps(20_000, 8, 4)  # compiles
    print("| Ten times the | Step | Seconds | Ratio | MB |\n|---|---|---|---|---|")
    for case, (sizes, grown) in _CASES.items():
        larger = [size * (10 if position == grown else 1) for position, size in enumerate(sizes)]
        small, large = _steps(*sizes), _steps(*larger)
        for step, (before, _, short, _) in small.items():
            after, _, long, _ = large[step]
            print(
                f"| {case} | {step} | {short:.1f}, {long:.1f} | {long / short:.1f} "
                f"| {before:.0f}, {after:.0f} |",
                flush=True,
            )
            name = f"{step} with ten times the {case}"
            figures.at_most(f"Time of {name}", long / short, MOST_TIME, slack_to_target=True)
            figures.at_most(f"Memory of {name}, MB", after, MOST_MEGABYTES, noise=0.2)
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(main())
