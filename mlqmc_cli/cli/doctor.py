"""`mlqmc doctor`: the versions in use, and whether mpiexec and the MPI library belong together."""

import platform
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from mlqmc_cli.cli import terminal
from mlqmc_cli.cli.sampling import AsJson
from mlqmc_cli.core.environment import cores_allowed
from mlqmc_cli.version import __version__

_PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "h5py",
    "pydantic",
    "mpi4py",
    "mpich",
    "matplotlib",
    "umbridge",
    "requests",
    "typer",
)
_LIBRARY = (
    "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; "
    "print(' '.join(MPI.Get_library_version().splitlines()[0].strip(chr(0)).split()))"
)
_SIZE = "from mpi4py import MPI; print(MPI.COMM_WORLD.Get_size())"


def _output_of(*command: str) -> str | None:
    try:
        done = subprocess.run(
            command,
            capture_output=True,
            text=True,
            timeout=30,
            check=True,
            stdin=subprocess.DEVNULL,
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.strip()


def _mpi() -> dict[str, Any]:
    library = _output_of(sys.executable, "-c", _LIBRARY)
    beside = shutil.which("mpiexec", path=Path(sys.executable).parent)
    launcher = shutil.which("mpiexec") or beside
    works = False
    if library is None:
        verdict = (
            "no MPI library: all but mpiexec works. Load your site's MPI, or pip install mpich"
        )
    elif launcher is None:
        verdict = "no mpiexec on PATH; srun may still work"
    elif works := set(_output_of(launcher, "-n", "2", sys.executable, "-c", _SIZE) or "x") <= set(
        "2\n"
    ):
        verdict = "two ranks start and see each other"
    else:
        verdict = "this mpiexec does not start two connected ranks: it may be from another MPI"
        verdict += f". Try {beside}" if beside and beside != launcher else ""
    return {"library": library, "mpiexec": launcher, "works": works, "verdict": verdict}


def doctor(as_json: AsJson = False) -> None:
    """Show versions, and test the MPI in use."""
    from importlib import metadata

    versions: dict[str, str | None] = {"mlqmc": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = None
    mpi = _mpi()
    if as_json:
        terminal.put_json({"versions": versions, "cores": cores_allowed(), "mpi": mpi})
        return
    rows = {
        **{name: version or "not installed" for name, version in versions.items()},
        "cores": cores_allowed(),
        "MPI library": mpi["library"] or "none",
        "mpiexec": mpi["mpiexec"] or "none",
        "MPI test": mpi["verdict"],
    }
    terminal.put("\n".join(f"{name:<12} {value}" for name, value in rows.items()))
