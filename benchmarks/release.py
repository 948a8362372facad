"""Whole runs of the microsecond validation problems, beside the last release.

Their time is all start-up, fits and planning. The release is taken from this repository's history.
"""

import argparse
import compileall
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

RELEASE, ROOT = "3de97f1", Path(__file__).resolve().parents[1]
PACKAGES = ("mlqmc_cli", "models")
LIST_STUDIES = """
import json
from validation.problems import PROBLEMS
print(json.dumps({p.name: p.study(tolerance={"rmse": p.qmc[1]}) for p in PROBLEMS}))
"""
TARGET = 0.6


def import_path(*folders):
    return os.pathsep.join(map(str, folders))


def compiled_kernels(code):
    return {file for package in PACKAGES for file in (code / package).rglob("*.nbc")}


def seconds(code, study, seed, folder):
    """Of a whole process that imports mlqmc from `code`. One that compiled a kernel is repeated."""
    (folder / "study.toml").write_text(tomli_w.dumps(study | {"seed": seed}))
    command = [sys.executable, "-m", "mlqmc_cli", "run", "study.toml"]
    cores, path = sorted(os.sched_getaffinity(0))[:2], import_path(folder, code, code / "models")
    while True:
        shutil.rmtree(folder / "runs", ignore_errors=True)
        before = compiled_kernels(code)
        taken, _ = timed(command, cores, folder, PYTHONPATH=path)
        if compiled_kernels(code) == before:
            return taken


def cheap_problems(release, folder, seeds):
    for code in (ROOT, release):  # as installing does
        for package in PACKAGES:
            compileall.compile_dir(code / package, quiet=1)
    variables = os.environ | {"PYTHONPATH": import_path(release, release / "models")}
    listing = [sys.executable, "-c", LIST_STUDIES]
    studies = json.loads(subprocess.check_output(listing, cwd=release, env=variables))
    # Both run the release's problems, without its package's import of an internal module.
    shutil.copytree(release / "validation", folder / "validation")
    (folder / "validation" / "__init__.py").write_text("")
    print(f"| Problem | Seconds | Commit {RELEASE} | Ratio |\n|---|---|---|---|")
    ratios = []
    for name, study in studies.items():
        times = [
            [seconds(code, study, seed, folder) for code in (ROOT, release)]
            for seed in range(seeds)
        ]
        ours, theirs = np.median(times, axis=0)
        ratios.append(ours / theirs)
        print(f"| {name} | {ours:.2f} | {theirs:.2f} | {ratios[-1]:.2f} |", flush=True)
    print(f"\nRatio {spread(ratios, '.2f')}")
    figures.at_most(f"Cheap problems: time over commit {RELEASE}'s", np.median(ratios), TARGET)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"This copy has no commit {RELEASE} to compare with.")
        return 0
    with tempfile.TemporaryDirectory() as release, tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
        cheap_problems(Path(release), Path(folder), seeds)
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(main())
