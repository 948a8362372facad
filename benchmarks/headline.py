"""The study of Robbe, Nuyens and Vandewalle: the 3-D flow cell, to 1e-4 at 90% confidence.

Their settings (lattice, 16 shifts, 16 warm-up points, their algorithms) and our defaults each run
at a ladder of tolerances, as whole commands on two cores. A run that is predicted to take longer
than the limit is not made: its cost is extrapolated along the ladder, and marked.
"""

import argparse
import json
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.recorded import figures
from benchmarks.whole_runs import MLQMC, timed

LADDER = (1.6e-3, 8e-4, 4e-4, 2e-4, 1e-4)
PAPER_MINUTES, MOST_CELLS = 21, 1.2e9
CELLS_NOISE = 0.5  # counts double, so a small change of the method can move one seed this far
FORMULA = "method.allocation=formula"
METHODS = {
    "MLQMC, as in the paper": [FORMULA, "sampler.kind=lattice", "sampler.replications=16"],
    "MLMC, as in the paper": [FORMULA, "sampler.kind=iid"],
    "MLQMC, defaults": ["levels.coarsest=auto"],
    "MLMC, defaults": ["levels.coarsest=auto", "sampler.kind=iid"],
}
STUDY = 'seed = 1\n[model]\nentry = "darcy"\n[tolerance]\nabsolute = 0.01\nconfidence = 0.9\n'


class Summit(NamedTuple):
    """The ladder's cost exponent, and its last rung."""

    exponent: float
    seconds: float
    cost: float
    measured: bool


def run(folder, settings, tolerance):
    for old in folder.glob("runs/*"):
        old.unlink()
    options = [
        word for each in (*settings, f"tolerance.absolute={tolerance}") for word in ("--set", each)
    ]
    cores = sorted(os.sched_getaffinity(0))[:2]
    seconds, printed = timed(
        [MLQMC, "run", "darcy.toml", "-j", "2", "--json", *options], cores, folder
    )
    return seconds, json.loads(printed)


def climb(folder, name, limit):
    done = []
    for tolerance in LADDER:
        if done and 5 * done[-1][1] > limit and "MLMC" in name:
            break
        seconds, summary = run(folder, METHODS[name], tolerance)
        done.append((tolerance, seconds, summary["total_cost"]))
        q, levels, rates = summary["outputs"]["q"], summary["levels"], summary["rates"]
        print(
            f"| {name} | {tolerance:g} | {q['estimate']:.5f} | "
            f"{levels[0]['level']}-{levels[-1]['level']} | "
            f"{summary['total_cost']:.2g} | {seconds:.0f} | "
            f"{', '.join('-' if rate is None else f'{rate:.2f}' for rate in rates.values())} |",
            flush=True,
        )
    tolerances, _, costs = np.log(done).T
    exponent = -np.polyfit(tolerances, costs, 1)[0]
    growth = (done[-1][0] / LADDER[-1]) ** exponent
    return Summit(exponent, done[-1][1] * growth, done[-1][2] * growth, len(done) == len(LADDER))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=600, help="seconds, for an MLMC run")
    limit = parser.parse_args().limit
    print(
        "| Method | Tolerance | Estimate | Levels | Cells | Seconds | alpha, beta, gamma, lambda |"
    )
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "darcy.toml").write_text(STUDY)
        for settings in METHODS.values():  # compiles
            run(folder, [*settings, "levels.finest=2"], 0.01)
        results = {name: climb(folder, name, limit) for name in METHODS}
    print(f"\n| Method | Cost exponent | Cells at {LADDER[-1]:g} | Seconds |\n" + "|---" * 4 + "|")
    for name, (exponent, seconds, cost, measured) in results.items():
        mark = "" if measured else " (extrapolated)"
        print(f"| {name} | {exponent:.2f} | {cost:.2g}{mark} | {seconds:.0f}{mark} |")
    for settings in ("as in the paper", "defaults"):
        quasi, plain = (results[f"{method}, {settings}"] for method in ("MLQMC", "MLMC"))
        print(
            f"\nGain over MLMC, {settings}: {plain.cost / quasi.cost:.1f} in cells, "
            f"{plain.seconds / quasi.seconds:.1f} in time"
            f"{'' if plain.measured else ' (extrapolated)'}; the paper has 4.5."
        )
    cells = results["MLQMC, defaults"].cost
    figures.at_most("Robbe et al.: cells with the defaults", cells, MOST_CELLS, CELLS_NOISE)
    slowest = max(last.seconds for name, last in results.items() if "MLQMC" in name)
    missed = not figures.at_most(
        "Robbe et al.: minutes", slowest / 60, PAPER_MINUTES, slack_to_target=True
    )
    print(f"\nMLQMC within {PAPER_MINUTES} minutes on two cores: {'MISSED' if missed else 'yes'}.")
    return figures.exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
