"""Whole runs with the defaults, beside release 0.1, which is taken from this repository's history.

The cheap validation problems show what the default estimator's fits cost in wall time. The study
of Robbe et al. shows what is gained on a model whose time matters.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tomli_w

from benchmarks.figures import spread
from benchmarks.recorded import figures
from benchmarks.whole_runs import timed

RELEASE, ROOT = "35474b2", Path(__file__).resolve().parents[1]
SEEDS = 3
LIST_STUDIES = """
import json
from validation.problems import PROBLEMS
print(json.dumps({p.name: p.study(tolerance={"rmse": p.qmc[1]}) for p in PROBLEMS}))
"""
MOST_SLOWDOWN, LEAST_GAIN = 1.2, 3
ROBBE = {
    "model": {"entry": "darcy"},
    "levels": {"coarsest": "auto"},
    "tolerance": {"absolute": 1e-4, "confidence": 0.9},
}


def seconds(code, study, seed, folder, *options):
    """Of a whole process that imports mlqmc from `code`."""
    for old in folder.glob("runs/*"):
        old.unlink()
    (folder / "study.toml").write_text(tomli_w.dumps(study | {"seed": seed}))
    command = [sys.executable, "-m", "mlqmc_cli", "run", "study.toml", *options]
    path = os.pathsep.join(map(str, (folder, code, code / "models")))
    return timed(command, sorted(os.sched_getaffinity(0))[:2], folder, PYTHONPATH=path)[0]


def cheap_problems(release, folder):
    print("| Problem | Seconds | Release 0.1 | Ratio |\n|---|---|---|---|")
    ratios = []
    listed = subprocess.check_output([sys.executable, "-c", LIST_STUDIES], cwd=release)
    # Both run the release's problems, without its package's import of an internal module.
    shutil.copytree(release / "validation", folder / "validation")
    (folder / "validation" / "__init__.py").write_text("")
    for name, study in json.loads(listed).items():
        # The median sets aside a first run that compiles.
        times = [
            [seconds(code, study, seed, folder) for code in (ROOT, release)]
            for seed in range(SEEDS)
        ]
        ours, theirs = np.median(times, axis=0)
        ratios.append(ours / theirs)
        print(f"| {name} | {ours:.2f} | {theirs:.2f} | {ratios[-1]:.2f} |", flush=True)
    slower = sum(ratio > MOST_SLOWDOWN for ratio in ratios)
    print(f"\nRatio {spread(ratios, '.2f')}; {slower} of {len(ratios)} are above {MOST_SLOWDOWN}.")
    figures.at_most("Cheap problems: worst time over release 0.1's", max(ratios), MOST_SLOWDOWN)


def flow_cell(release, folder):
    for code in (ROOT, release):  # compiles
        seconds(code, ROBBE | {"tolerance": {"absolute": 2e-3}}, 1, folder, "-j", "2")
    ours, theirs = (seconds(code, ROBBE, 1, folder, "-j", "2") for code in (ROOT, release))
    print(f"Robbe et al.'s study: {ours:.0f} s, and {theirs:.0f} s with release 0.1.")
    figures.at_least("Robbe et al.: times faster than release 0.1", theirs / ours, LEAST_GAIN)


def main():
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"This copy has no commit {RELEASE} to compare with.")
        return 0
    with tempfile.TemporaryDirectory() as release, tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
        cheap_problems(Path(release), Path(folder))
        flow_cell(Path(release), Path(folder))
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(main())
