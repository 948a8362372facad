"""Runs every benchmark in a process of its own. Leave the machine to itself meanwhile.

What each prints is kept under build/ until all have passed. So a command that was interrupted goes
on with the benchmark that it was in, unless the code has changed.
"""

import hashlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NAMES = (
    *("points", "constructions", "flow_cell", "whole_runs", "overhead", "bayesian", "gantner"),
    *("allocation", "reliability", "emulator", "calibration", "dakota", "domain_field", "external"),
    *("memory", "growth", "parallel", "scaling", "waiting", "headline", "release"),
)


def code_hash(package):
    folders = dict.fromkeys(("mlqmc_cli", "models", "validation", package))
    files = sorted(file for folder in folders for file in (ROOT / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:12]


def passes(module, log):
    """Only a benchmark that passed is kept, so that one which failed or was killed runs again."""
    if log.exists():
        print(f"Kept from an earlier run in {log}:\n\n{log.read_text()}", end="")
        return True
    lines = []
    arguments = [sys.executable, "-u", "-m", *module.split()]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    if process.returncode == 0:
        log.parent.mkdir(parents=True, exist_ok=True)
        log.write_text("".join(lines))
    return process.returncode == 0


def run_all(package, commands, kept=ROOT / "build"):
    failed, folder = [], kept / f"{package}-{code_hash(package)}"
    for command in commands:
        print(f"\n## python -m {package}.{command}\n", flush=True)
        if not passes(f"{package}.{command}", folder / (re.sub(r"\W+", "-", command) + ".txt")):
            failed.append(command)
    if not failed:
        shutil.rmtree(folder)
    print(f"\nRegressions in: {', '.join(failed)}." if failed else "\nThere is no regression.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(run_all("benchmarks", NAMES))
