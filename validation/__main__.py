"""Runs every long study in a process of its own, and names those that miss a target."""

import subprocess
import sys


def run_all(package, names):
    missed = []
    for name in names:
        print(f"\n## python -m {package}.{name}\n", flush=True)
        if subprocess.run([sys.executable, "-m", f"{package}.{name}"], check=False).returncode:
            missed.append(name)
    print(f"\nTargets missed in: {', '.join(missed)}." if missed else "\nEvery target is met.")
    return int(bool(missed))


if __name__ == "__main__":
    names = ("tolerance", "outputs", "cost", "kills", "gantner", "bayesian")
    sys.exit(run_all("validation", names))
