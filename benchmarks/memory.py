"""Peak memory and time for running, resuming and reporting 10^7 and 10^8 stored samples."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SIZES = (10**7, 10**8)
MOST_GROWTH, MOST_MEGABYTES = 1.5, 500
_STUDY = """
seed = 1
model = {{ entry = "model.py:f", dimension = 1 }}
sampler = {{ kind = "iid" }}
method = {{ allocation = "fixed", points = [{points}] }}
resources = {{ strategy = "serial" }}  # one process, so that its peak is the whole run's
"""


def _measure(folder: Path, *arguments: str) -> tuple[float, float]:
    """Megabytes and seconds."""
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
    return usage.ru_maxrss * unit / 1e6, time.perf_counter() - began


def _steps(size: int) -> dict[str, tuple[float, float]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.py").write_text("def f(level, x): return x[:, 0]")
        (folder / "study.toml").write_text(_STUDY.format(points=size))
        more = f"method.points=[{size + size // 10}]"
        return {
            "run": _measure(folder, "run", "study.toml"),
            "resume, adding a tenth": _measure(folder, "run", "study.toml", "--set", more),
            "report": _measure(folder, "report"),
            "report stats": _measure(folder, "report", "stats"),
        }


def main() -> bool:
    """Says whether the targets were met."""
    _steps(1000)  # compiling takes more memory than running
    small, large = map(_steps, SIZES)
    print("| Step | MB at 10^7 | MB at 10^8 | Ratio | s at 10^7 | s at 10^8 |")
    print("|---|---|---|---|---|---|")
    missed = []
    for step, (before, short) in small.items():
        after, long = large[step]
        print(
            f"| {step} | {before:.0f} | {after:.0f} | {after / before:.2f} "
            f"| {short:.1f} | {long:.1f} |"
        )
        if after > min(MOST_GROWTH * before, MOST_MEGABYTES):
            missed.append(
                f"{step} takes over {MOST_GROWTH} times the memory, or {MOST_MEGABYTES} MB"
            )
        if long > short * SIZES[1] / SIZES[0]:
            missed.append(f"the time of {step} grows faster than the samples")
    for miss in missed:
        print(f"\nMISSED: {miss}.")
    return not missed


if __name__ == "__main__":
    sys.exit(not main())
