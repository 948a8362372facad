"""Memory, time and disk writes for running, resuming and reporting 10^7 and 10^8 stored samples."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from validation.recorded import figures

SIZES = (10**7, 10**8)
MOST_GROWTH, MOST_MEGABYTES = 1.5, 500
ADDED = 0.01
_STUDY = """
seed = 1
model = {{ entry = "model.py:f", dimension = 1 }}
sampler = {{ kind = "iid" }}
method = {{ allocation = "fixed", points = [{points}] }}
resources = {{ strategy = "serial" }}  # one process, so that its peak is the whole run's
"""


def _measure(folder: Path, *arguments: str) -> tuple[float, float, float]:
    """Megabytes of memory, seconds, and megabytes written."""
    began = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "mlqmc_cli", *arguments],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"mlqmc {' '.join(arguments)} exited with {process.returncode}")
    unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_maxrss * unit / 1e6, time.perf_counter() - began, usage.ru_oublock * 512e-6


def _steps(size: int) -> dict[str, tuple[float, float, float]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.py").write_text("def f(level, x): return x[:, 0]")
        (folder / "study.toml").write_text(_STUDY.format(points=size))
        more = f"method.points=[{round(size * (1 + ADDED))}]"
        return {
            "run": _measure(folder, "run", "study.toml"),
            "resume": _measure(folder, "run", "study.toml", "--set", more),
            "report": _measure(folder, "report"),
            "report stats": _measure(folder, "report", "stats"),
        }


def main() -> int:
    start_up = [_steps(100_000) for _ in range(2)][-1]  # the first may compile
    small, large = map(_steps, SIZES)
    print("| Step | MB at 10^7 | MB at 10^8 | s at 10^7 | s at 10^8 | MB written at 10^8 |")
    print("|---|---|---|---|---|---|")
    for step, (before, short, _) in small.items():
        after, long, written = large[step]
        print(f"| {step} | {before:.0f} | {after:.0f} | {short:.1f} | {long:.1f} | {written:.0f} |")
        figures.at_most(f"Memory of {step} at 10^8 samples, MB", after, MOST_MEGABYTES, 0.2)
        figures.at_most(f"Memory of {step}, 10^8 over 10^7", after / before, MOST_GROWTH, 0.2)
        figures.at_most(f"Time of {step}, 10^8 over 10^7", long / short, 10, slack_to_target=True)
    for column, what in ((1, "time"), (2, "writes")):
        first, again = (large[step][column] - start_up[step][column] for step in ("run", "resume"))
        share = max(again, 0) / first if first else 0.0  # some file systems count no writes
        print(f"Adding {ADDED:.0%} takes {share:.1%} of the run's {what}, start-up aside.")
        name = f"Adding 1% to a run: share of its {what}, start-up aside"
        figures.at_most(name, share, 10 * ADDED, slack_to_target=True)
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(main())
