"""Runs every long study in a process of its own, and names those that show a regression."""

import subprocess
import sys

EVERY_STUDY = (
    "tolerance",
    "outputs",
    "cost",
    "sensitivity",
    "rare_events",
    "beyond_ladder",
    "kills",
    "cluster",
    "gantner",
    "bayesian",
)
# About 15 minutes on two cores.
QUICK = (
    "tolerance --seeds 25 --kinds rmse --samplers sobol --tolerances tight",
    "tolerance --seeds 25 --kinds bound --samplers iid --tolerances loose",
    "rare_events --seeds 10 --samplers sobol --problems FourBranches HundredInputs Misplaced",
    "beyond_ladder --seeds 40 --parts fidelities unbiased",
    "kills 40",
)


def run_all(package, commands):
    failed = []
    for command in commands:
        print(f"\n## python -m {package}.{command}\n", flush=True)
        arguments = [sys.executable, "-m", *f"{package}.{command}".split()]
        if subprocess.run(arguments, check=False).returncode:
            failed.append(command)
    print(f"\nRegressions in: {', '.join(failed)}." if failed else "\nThere is no regression.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(run_all("validation", QUICK if "--quick" in sys.argv else EVERY_STUDY))
