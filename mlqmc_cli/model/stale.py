"""Code that has outlived an edit of its file: in this interpreter, a .pyc or numba's cache."""

import contextlib
import glob
import importlib.util
import os
import struct
import sys
import weakref
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from mlqmc_cli.errors import InputError
from mlqmc_cli.folders import temporary_folder
from mlqmc_cli.model.code import codes_in, functions_in, instructions, is_kernel
from mlqmc_cli.model.files import file_hash

# The hash that each module's file had when a run last loaded the module.
_hashes: weakref.WeakKeyDictionary[ModuleType, str] = weakref.WeakKeyDictionary()


def discard_stale(code: Sequence[Path], data: Sequence[Path], imported_before: set[str]) -> bool:
    """Says whether there was any, in which case the model must be imported again."""
    modules = _modules_of(code)
    stale = any(_is_outdated(*modules[name]) for name in imported_before.intersection(modules))
    stale |= _remove([*_outdated_bytecode(code), *_outdated_kernels(code, data)])
    if stale:  # all of them, since each may hold names taken from another
        for name in modules:
            del sys.modules[name]
    return stale


def renew_stale_kernels(kernels: Sequence[Any], code: Sequence[Path], data: Sequence[Path]) -> None:
    """For a model that is given as an object. Its `kernels` may have read the cache already."""
    if _remove(_outdated_kernels(code, data)) and any(each.stats.cache_hits for each in kernels):
        from mlqmc_cli.kernel_cache import recompile

        recompile(kernels)


def refuse_stale(code: Sequence[Path]) -> None:
    """For a model in a script or notebook, which cannot be imported again."""
    for module, file in _modules_of(code).values():
        if _differs_from_file(module, file):
            raise InputError(
                f"{file} has changed since this interpreter imported it, so the model would run "
                "its old code. Restart the interpreter, or reload the module."
            )


def remember_as_current(code: Sequence[Path]) -> None:
    _hashes.update((module, file_hash(file)) for module, file in _modules_of(code).values())


def _modules_of(code: Sequence[Path]) -> dict[str, tuple[ModuleType, Path]]:
    files = {str(file): file for file in code}
    return {
        name: (module, files[location])
        for name, module in (list(sys.modules.items()) if files else ())
        if type(module) is ModuleType
        and name != "__main__"
        and (location := module.__dict__.get("__file__")) in files
    }


def _is_outdated(module: ModuleType, file: Path) -> bool:
    if module in _hashes:
        return _hashes[module] != file_hash(file)
    return _differs_from_file(module, file)


def _differs_from_file(module: ModuleType, file: Path) -> bool:
    return file.suffix == ".py" and (_bytecode_differs(file) or _functions_differ(module, file))


def _bytecode_differs(file: Path) -> bool:
    """A .pyc begins with the time and size that its source had when it was last imported."""
    bytecode = Path(importlib.util.cache_from_source(str(file)))
    if sys.dont_write_bytecode or not os.access(bytecode.parent, os.W_OK):
        return False
    with contextlib.suppress(OSError, struct.error):
        by_hash, *source = struct.unpack("<III", bytecode.read_bytes()[4:16])
        status = file.stat()
        return not by_hash and source != [int(status.st_mtime) % 2**32, status.st_size % 2**32]
    return False


def _functions_differ(module: ModuleType, file: Path) -> bool:
    try:
        compiled = compile(file.read_bytes(), str(file), "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return True
    on_disk = [instructions(code) for code in codes_in(compiled)]
    return any(
        instructions(function.__code__) not in on_disk
        for value in list(vars(module).values())
        if callable(value)
        for function in functions_in(value)
        if function.__code__.co_filename == module.__file__
    )


def _remove(caches: Iterable[Path]) -> bool:
    """Says whether any went."""
    removed = False
    for cache in caches:
        with contextlib.suppress(OSError):
            cache.unlink()
            removed = True
    return removed


def _outdated_bytecode(code: Sequence[Path]) -> Iterator[Path]:
    """Python misses two edits within a second."""
    for file in code:
        bytecode = Path(importlib.util.cache_from_source(str(file)))
        if 0 < _changed_at(bytecode) < _changed_at(file):
            yield bytecode


def _outdated_kernels(code: Sequence[Path], data: Sequence[Path]) -> list[Path]:
    """The indices of numba's cache, which misses edits of any file but the kernel's."""
    newest = max((_changed_at(file) for file in (*code, *data)), default=0)
    return [index for index in _numba_indices(code) if _changed_at(index) < newest]


def _changed_at(path: Path) -> int:
    """Unlike the time of modification, this moves when an older file is copied into place."""
    try:
        return path.stat().st_ctime_ns
    except OSError:
        return 0


def _numba_indices(code: Sequence[Path]) -> Iterator[Path]:
    """Wherever numba may keep them: a kernel may be imported only once the model is called."""
    # A kernel that is loaded knows its folder, even if the user's own locator has chosen it.
    known = {
        (file, Path(kernel.stats.cache_path))
        for module, file in _modules_of(code).values()
        for kernel in filter(is_kernel, list(vars(module).values()))
        if kernel.stats.cache_path
    }
    usual = {(file, file.parent / "__pycache__") for file in code} | {
        (file, folder)
        for root in _numba_roots()
        for file in code
        for folder in Path(root).glob(f"{glob.escape(file.parent.name)}_*")
    }
    for file, folder in known | usual:
        yield from folder.glob(f"{glob.escape(file.stem)}.*.nbi")


def _numba_roots() -> set[str]:
    """The folders in which numba makes one for each folder of code."""
    home, numba = os.path.expanduser("~"), sys.modules.get("numba")  # noqa: PTH111
    caches = [f"{home}/.cache", f"{home}/Library/Caches", os.environ.get("XDG_CACHE_HOME")]
    roots = [
        *(f"{each}/numba" for each in caches if each),
        f"{home}/AppData/Local/numba/Cache",
        os.environ.get("NUMBA_CACHE_DIR"),
        numba.config.CACHE_DIR if numba else None,  # from its file of settings, or set in code
    ]
    with contextlib.suppress(OSError):  # where nothing else is writable, jit.py sends it here
        roots.append(str(temporary_folder()))
    return set(filter(None, roots))
