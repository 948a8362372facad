"""A hash of a Python object as it is in memory: its code, and every value that the code can reach.

A pickle would not do. It names an importable function without its code, and its bytes depend on
line numbers, on the order of sets and on which equal strings happen to be one object.
"""

import copyreg
import ctypes
import dis
import functools
import hashlib
import importlib.util
import io
import os
import re
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from types import CellType, CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from mlqmc_cli.model.code import (
    codes_in,
    file_of,
    instructions,
    is_kernel,
    is_library,
    is_library_module,
)
from mlqmc_cli.model.files import content_hash

_ATOMS = (type(None), bool, int, float, complex, str, bytes)
# These cannot be pickled, and hold nothing that changes a result.
_STATELESS = (type(threading.Lock()), type(threading.RLock()), threading.local)
# Members that Python adds to a class: a cache, and from 3.14 on the code of its annotations.
_BOOKKEEPING = ("_abc_impl", "__annotate__", "__annotate_func__")
_LONGEST_FILE_NAME = 255
# Code with one of these names may read a global that only some text names, as pandas reads @cap.
_READS_BY_TEXT = {"eval", "exec", "globals", "query", "numexpr"}
_READS_ENVIRONMENT = {"environ", "getenv"}
# These describe the machine or the job, so a run must be able to continue with other values.
_OF_THE_LAUNCH = re.compile(
    r"(SLURM|PBS|LSB|SGE|OMPI|PMIX?|CUDA)_.*|.*_NUM_THREADS|TE?MP(DIR)?|HOME|HOSTNAME|USER|PATH|PWD"
)


class Fingerprint:
    """Code from installed libraries counts by its name alone."""

    def __init__(self, target: Any) -> None:
        self.modules: dict[str, ModuleType] = {}  # the user's own, which the code comes from
        self.imported_on_call: dict[str, ModuleType] = {}  # those of them that a function imports
        self.files: dict[str, Path] = {}  # the user's modules that count by their file
        self.texts: dict[str, None] = {}  # any of which may name a file
        self.names: set[str] = set()  # of the globals, attributes and imports in the user's code
        self.functions: list[FunctionType] = []  # the user's own
        self.kernels: list[Any] = []  # numba's compiled functions
        self.unreadable: list[str] = []  # the types of the objects whose state is hidden
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}  # the object too, so that its id is not reused
        self._referenced: list[tuple[ModuleType, set[str]]] = []
        self._all_texts: set[str] = set()
        self._namespaces: list[tuple[dict[str, Any], set[str]]] = []  # and the names done
        self._variables: set[str] = set()  # of the environment
        waiting = [target]
        while waiting:
            while waiting:
                waiting += self._visit(waiting.pop())
            waiting += self._module_members() + self._named_by_text()
        self.digest = self._hash.hexdigest()

    def _note(self, *facts: object) -> None:
        self._hash.update(ascii(facts).encode())

    def _visit(self, value: Any) -> list[Any]:
        """Hashes what belongs to `value` itself, and returns the objects that it holds."""
        if type(value) in _ATOMS:
            if isinstance(value, str):
                self._all_texts.add(value)
                if 0 < len(value) <= _LONGEST_FILE_NAME:
                    self.texts[value] = None
            self._note(hex(value) if type(value) is int else value)
            return []
        if type(value) is not tuple:  # equal tuples may or may not be one object
            if id(value) in self._seen:
                self._note("again", self._seen[id(value)][0])
                return []
            self._seen[id(value)] = len(self._seen), value
        try:
            parts = self._parts(value)
        except Exception:
            self.unreadable.append(type(value).__qualname__)
            parts = []
        self._note(type(value).__qualname__, len(parts))
        return parts

    def _parts(self, value: Any) -> list[Any]:
        if type(value) in (list, tuple):
            return list(value)
        if type(value) in (dict, MappingProxyType):
            return list(value.items())
        if type(value) in (set, frozenset):
            return sorted(value, key=repr)
        if type(value) is np.ndarray and not value.dtype.hasobject:
            self._note(str(value.dtype), value.shape)
            self._hash.update(value.tobytes())
            return []
        if isinstance(value, FunctionType):
            return self._of_function(value)
        if isinstance(value, type):
            return self._of_class(value)
        if isinstance(value, ModuleType):
            return self._of_module(value)
        if isinstance(value, os.PathLike):
            return [os.fspath(value)]
        if isinstance(value, io.TextIOBase) and not value.readable():  # a log
            return []
        # Frozen distributions hold NumPy's global generator, which any other code may advance.
        if isinstance(value, _STATELESS) or value is np.random.mtrand._rand:
            return []
        if isinstance(value, ctypes.CDLL):
            return [value._name]
        if is_kernel(value):
            self.kernels.append(value)
        return _wrapped(value) or _reduced(value)

    def _of_function(self, function: FunctionType) -> list[Any]:
        code, home = function.__code__, function.__globals__
        parts: list[Any] = [function.__defaults__, function.__kwdefaults__]
        parts += map(_contents, function.__closure__ or ())
        name = str(home.get("__name__"))
        if is_library_module(name) and getattr(sys.modules.get(name), "__dict__", None) is home:
            return [*parts, name, code.co_qualname, code.co_firstlineno]
        self._own_module(name)
        self._note(instructions(code), code.co_varnames, code.co_argcount, code.co_exceptiontable)
        used: dict[str, None] = {}
        for each in codes_in(code):
            self.names.update(each.co_names)
            parts += [text for text in each.co_consts if isinstance(text, str)]
            used |= dict.fromkeys(_globals_in(each))
            for imported in _imports_in(each, home.get("__package__")):
                parts += self._import_on_call(imported)
        self.functions.append(function)
        names = {name for each in codes_in(code) for name in each.co_names}
        modules = (home[key].__name__ for key in used if isinstance(home.get(key), ModuleType))
        if not _READS_BY_TEXT.isdisjoint([*names, *modules]):
            shadowed = () if "globals" in names else code.co_varnames
            self._namespaces.append((home, {*used, *shadowed}))
        return [*parts, vars(function), *((key, home[key]) for key in used if key in home)]

    def _of_class(self, kind: type) -> list[Any]:
        if is_library_module(kind.__module__) and not _is_generated(kind):
            return [kind.__module__, kind.__qualname__]
        self._own_module(kind.__module__)
        members = [
            (name, member)
            for name, member in vars(kind).items()
            if name not in _BOOKKEEPING and (callable(member) or not name.endswith("__"))
        ]
        return [kind.__qualname__, kind.__bases__, *members]

    def _of_module(self, module: ModuleType) -> list[Any]:
        self.names.add(module.__name__.partition(".")[0])
        if not is_library_module(module.__name__):
            if (file := file_of(module)) and file.suffix != ".py":  # compiled
                self._add_file(module.__name__, file)
            else:
                self._own_module(module.__name__)
                self._referenced.append((module, set()))
        return [module.__name__]

    def _module_members(self) -> list[Any]:
        """Of the user's modules that the code holds, the members that it may name."""
        found = []
        for module, done in self._referenced:
            by_text = self._all_texts if self.names & {"getattr", "vars", "__dict__"} else ()
            for name in sorted({*self.names, *by_text}.intersection(vars(module)) - done):
                done.add(name)
                found.append((name, vars(module)[name]))
        return found

    def _named_by_text(self) -> list[Any]:
        """Globals and environment variables that the code may look up by a name in its texts."""
        found = []
        for home, done in self._namespaces:
            words = {word for text in self._all_texts for word in re.findall(r"\w+", text)}
            for name in sorted(words.intersection(home) - done):
                done.add(name)
                found.append((name, home[name]))
        if self.names & _READS_ENVIRONMENT:
            for name in sorted(self._all_texts.intersection(os.environ) - self._variables):
                self._variables.add(name)
                if not _OF_THE_LAUNCH.fullmatch(name):
                    found.append((name, os.environ[name]))
        return found

    def _own_module(self, name: str) -> None:
        if name in sys.modules and not is_library_module(name):
            self.modules[name] = sys.modules[name]

    def _import_on_call(self, name: str) -> list[ModuleType]:
        """Such a module may not be in memory yet, so its files count as well."""
        top = name.partition(".")[0]
        try:
            spec = importlib.util.find_spec(top)
        except (ImportError, ValueError):
            spec = None
        if spec and spec.has_location and not is_library(spec.name, Path(str(spec.origin))):
            file = Path(str(spec.origin))
            is_package = spec.submodule_search_locations is not None
            for each in sorted(file.parent.rglob("*.py")) if is_package else [file]:
                self._add_file(each.relative_to(file.parents[is_package]).as_posix(), each)
        loaded = {n: sys.modules[n] for n in (top, name) if n in sys.modules}
        own = {n: module for n, module in loaded.items() if not is_library_module(n)}
        self.imported_on_call |= own
        return list(own.values())

    def _add_file(self, name: str, file: Path) -> None:
        self.files[name] = file
        self._note(content_hash(file))


def _is_generated(kind: type) -> bool:
    """A class made by exec() or type() may claim a module of the standard library."""
    in_stdlib = kind.__module__ in sys.stdlib_module_names
    has_code = any(isinstance(member, FunctionType) for member in vars(kind).values())
    exported = getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
    return in_stdlib and has_code and not exported


def _globals_in(code: CodeType) -> Iterator[str]:
    loads = ("LOAD_GLOBAL", "LOAD_NAME")
    return (each.argval for each in dis.get_instructions(code) if each.opname in loads)


def _imports_in(code: CodeType, package: str | None) -> Iterator[str]:
    steps = [each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]
    # An import follows two constants: its number of leading dots, and the names that it takes.
    for dots, step in zip(steps, steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            yield importlib.util.resolve_name("." * dots.argval + step.argval, package)


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def _wrapped(value: Any) -> list[Any]:
    """The functions inside a descriptor, or inside a cache or a compiled kernel."""
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, staticmethod | classmethod | functools._lru_cache_wrapper):
        return [value.__wrapped__]
    if type(value).__module__.startswith("numba.") and callable(value):
        return [getattr(value, "py_func", None) or value.__wrapped__]
    return []


def _reduced(value: Any) -> list[Any]:
    """The object's state, as it would give it to pickle."""
    reducer: Any = copyreg.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [getattr(value, "__module__", None), reduced]
    return [list(each) if isinstance(each, Iterator) else each for each in reduced]
