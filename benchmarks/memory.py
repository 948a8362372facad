"""Memory, time and disk writes for running, resuming and reporting 10^7 and 10^8 stored samples."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.recorded import figures
from benchmarks.usage import Usage, usage_of

SIZES = (10**7, 10**8)
MOST_GROWTH, MOST_MEGABYTES = 1.5, 500
ADDED = 0.01
# Continuing takes little more than start-up, which varies by more than that between processes.
_ROUNDS = 5
_STUDY = """
seed = 1
model = {{ entry = "model.py:f", dimension = 1 }}
sampler = {{ kind = "iid" }}
method = {{ allocation = "fixed", points = [{points}] }}
resources = {{ strategy = "serial" }}  # one process, so that its peak is the whole run's
"""


def _steps(size: int) -> dict[str, Usage]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.py").write_text("def f(level, x): return x[:, 0]")
        (folder / "study.toml").write_text(_STUDY.format(points=size))
        more = f"method.points=[{round(size * (1 + ADDED))}]"
        return {
            "run": usage_of(folder, "run", "study.toml"),
            "resume": usage_of(folder, "run", "study.toml", "--set", more),
            "report": usage_of(folder, "report"),
            "report stats": usage_of(folder, "report", "stats"),
        }


def _typical(size: int) -> dict[str, Usage]:
    rounds = [_steps(size) for _ in range(_ROUNDS)]
    return {step: Usage(*np.median([own[step] for own in rounds], axis=0)) for step in rounds[0]}


def main() -> int:
    start_up, small, large = map(_typical, (100_000, *SIZES))
    print("| Step | MB at 10^7 | MB at 10^8 | s at 10^7 | s at 10^8 | MB written at 10^8 |")
    print("|---|---|---|---|---|---|")
    for step, (before, short, _, _) in small.items():
        after, long, _, written = large[step]
        print(f"| {step} | {before:.0f} | {after:.0f} | {short:.1f} | {long:.1f} | {written:.0f} |")
        figures.at_most(f"Memory of {step} at 10^8 samples, MB", after, MOST_MEGABYTES, 0.2)
        figures.at_most(f"Memory of {step}, 10^8 over 10^7", after / before, MOST_GROWTH, 0.2)
        figures.at_most(
            f"Time of {step}, 10^8 over 10^7", long / short, 10, noise=0, slack_to_target=True
        )
    for part, what in (("seconds", "time"), ("megabytes_written", "writes")):
        first, again = (
            getattr(large[step], part) - getattr(start_up[step], part) for step in ("run", "resume")
        )
        share = max(again, 0) / first if first else 0.0  # some file systems count no writes
        print(f"Adding {ADDED:.0%} takes {share:.1%} of the run's {what}, start-up aside.")
        name = f"Adding 1% to a run: share of its {what}, start-up aside"
        figures.at_most(name, share, 10 * ADDED, slack_to_target=True)
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(main())
