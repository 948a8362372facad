"""Where caches go if neither the installation nor the home folder can be written."""

import os
import stat
import tempfile
from pathlib import Path


def temporary_folder() -> Path:
    """It may not exist yet. On Windows, each user has a temporary folder."""
    user = f"-{os.getuid()}" if hasattr(os, "getuid") else ""
    return Path(tempfile.gettempdir()) / f"mlqmc-cache{user}"


def private_temporary_folder() -> Path:
    """A lasting folder that only this user can write: caches hold code that gets run."""
    folder = temporary_folder()
    if not hasattr(os, "getuid"):
        folder.mkdir(exist_ok=True)
        return folder
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(f"{folder} is not private")
    return folder
