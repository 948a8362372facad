"""What one mlqmc command takes, as the operating system counts it."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple


class Usage(NamedTuple):
    megabytes: float  # of memory, at the peak
    seconds: float
    processor_seconds: float
    megabytes_written: float


def usage_of(folder: Path, *arguments: str) -> Usage:
    command, quiet = [sys.executable, "-m", "mlqmc_cli", *arguments], subprocess.DEVNULL
    began = time.perf_counter()
    process = subprocess.Popen(command, cwd=folder, stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"mlqmc {' '.join(arguments)} exited with {process.returncode}")
    unit = 1 if sys.platform == "darwin" else 1024
    return Usage(
        usage.ru_maxrss * unit / 1e6,
        time.perf_counter() - began,
        usage.ru_utime + usage.ru_stime,
        usage.ru_oublock * 512e-6,
    )
