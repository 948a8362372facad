"""The Python code behind a model: its files, and what they import and mention."""

import ast
import functools
import hashlib
import inspect
import re
import sys
import sysconfig
import textwrap
import tokenize
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from mlqmc_cli.model.mentions import Mentions, mentions_in

_INSTALLED = {"site-packages", "dist-packages"}
_RANDOMNESS = re.compile(rb"rand|rvs|seed", re.IGNORECASE)
_OUR_PACKAGES = ("mlqmc_cli", "mlqmc_models")


@functools.lru_cache(maxsize=256)
def _parsed(source: bytes) -> ast.Module:
    try:
        return ast.parse(source)
    except (SyntaxError, ValueError):  # reported when it is imported
        return ast.parse("")


def _tree(file: Path) -> ast.Module:
    return _parsed(file.read_bytes() if file.suffix == ".py" else b"")


@functools.lru_cache(maxsize=256)
def _import_statements(tree: ast.Module) -> list[tuple[int, list[str]]]:
    """The leading dots and the parts of each name."""
    found: list[tuple[int, list[str]]] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found.extend((0, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = node.module.split(".") if node.module else []
            found.extend((node.level, [*base, alias.name]) for alias in node.names)
    return found


def _imports(file: Path, root: Path) -> Iterator[list[str]]:
    for dots, parts in _import_statements(_tree(file)):
        yield [*file.relative_to(root).parts[:-dots], *parts] if dots else parts


def imported_files(start: Path, root: Path, package: str | None = None) -> set[Path]:
    """Read from the source rather than sys.modules, so that imports inside functions count."""
    found, waiting = {start}, [start]
    while waiting:
        for parts in _imports(waiting.pop(), root):
            if package is not None and parts[:1] != [package]:
                continue
            for length in range(1, len(parts) + 1):
                base = root.joinpath(*parts[:length])
                for file in (base.with_name(f"{base.name}.py"), base / "__init__.py"):
                    if file not in found and file.is_file():
                        found.add(file)
                        waiting.append(file)
    return found


def file_of(module: ModuleType | None) -> Path | None:
    """None for code that was typed in or piped to the interpreter."""
    location = getattr(module, "__dict__", {}).get("__file__")
    return Path(location).absolute() if location and Path(location).is_file() else None


def _root_of(module: ModuleType, file: Path) -> Path:
    """The folder that its imports start from."""
    depth = module.__name__.count(".") + (file.stem == "__init__")
    return file.parents[min(depth, len(file.parents) - 1)]


@functools.cache
def _installed_in(folder: Path) -> frozenset[str]:
    """The packages that an installer has put there, as `pip install --target` does."""
    records = (path.read_text(errors="replace") for path in folder.glob("*.dist-info/RECORD"))
    return frozenset(name for text in records for name in re.findall(r"^\w+", text, re.MULTILINE))


def is_library(name: str, file: Path) -> bool:
    top = name.partition(".")[0]
    return (
        top in _OUR_PACKAGES
        or not _INSTALLED.isdisjoint(file.parts)
        or file.is_relative_to(sysconfig.get_path("stdlib"))
        or any(top in _installed_in(p.parent) for p in (file, *file.parents) if p.stem == top)
    )


def is_library_module(name: str) -> bool:
    """False for a script, a notebook and the user's own modules."""
    top = name.partition(".")[0]
    file = file_of(sys.modules.get(name)) or file_of(sys.modules.get(top))
    if top == "__main__":
        return False
    return is_library(name, file) if file else top in sys.stdlib_module_names


class ModelCode:
    """Found once the model's module is imported, since that may extend the import path."""

    def __init__(self, module: ModuleType) -> None:
        self.own: dict[str, Path] = {}  # in the model's folder or package, by path from there
        self.helpers: dict[str, Path] = {}  # anywhere else, libraries aside
        self.is_library = False
        self._roots: dict[Path, Path] = {}
        self._file = file = file_of(module)
        if file is None:
            names = (getattr(value, "__module__", None) for value in list(vars(module).values()))
            modules = (v.__name__ for v in list(vars(module).values()) if isinstance(v, ModuleType))
            self._add_helpers(
                [name.split(".") for name in (*names, *modules) if isinstance(name, str)]
            )
            return
        root, self.is_library = _root_of(module, file), is_library(module.__name__, file)
        in_package = file.parent != root or root.name in _INSTALLED
        package = module.__name__.partition(".")[0] if in_package else None
        for each in sorted(imported_files(file, root, package)):
            self.own[each.relative_to(root).as_posix()], self._roots[each] = each, root
        if not self.is_library:
            self._add_helpers(
                [parts for each in self.own.values() for parts in _imports(each, root)]
            )

    def _add_helpers(self, waiting: list[list[str]]) -> None:
        while waiting:
            parts = waiting.pop()
            for name in (".".join(parts[:length]) for length in range(1, len(parts) + 1)):
                module = sys.modules.get(name)
                file = file_of(module)
                if module and file and file not in self._roots and not is_library(name, file):
                    self.helpers[f"module {name}"] = file
                    self._roots[file] = _root_of(module, file)
                    waiting += _imports(file, self._roots[file])

    @property
    def editable_files(self) -> list[Path]:
        return [] if self.is_library else list(self._roots)

    def imports(self, package: str) -> bool:
        return any(
            parts[:1] == [package]
            for file in self.own.values()
            for parts in _imports(file, self._roots[file])
        )

    def mentions_randomness(self) -> bool:
        sources = (file.read_bytes() for file in self._roots if file.suffix == ".py")
        return any(map(_RANDOMNESS.search, sources))

    def mentions(self, entry: str) -> Mentions:
        found = Mentions([], [], [])
        for file in self.editable_files:
            own = mentions_in(_tree(file), entry.partition(".")[0] if file == self._file else None)
            for texts, further in zip(found, own, strict=True):
                texts.extend(further)
        return found


def file_patterns_in(functions: Iterable[FunctionType]) -> Iterator[str]:
    """The names of files that they put together, as far as their source can be found."""
    for function in functions:
        try:
            source = textwrap.dedent(inspect.getsource(function.__code__))
        except (OSError, SyntaxError, tokenize.TokenError):
            continue
        yield from mentions_in(_parsed(source.encode()), None).patterns


def instructions(code: CodeType) -> tuple[Any, ...]:
    """What compiled code does, apart from its place in a file."""

    def plain(constant: Any) -> Any:
        if isinstance(constant, CodeType):
            return instructions(constant)
        return sorted(map(repr, constant)) if isinstance(constant, frozenset) else repr(constant)

    return code.co_code, code.co_names, [plain(constant) for constant in code.co_consts]


def is_kernel(value: Any) -> bool:
    """Whether numba compiles it for the processor when it is called."""
    return type(value).__name__ == "CPUDispatcher"


def functions_in(value: Any) -> Iterator[FunctionType]:
    """The function itself, even if decorated, or the methods of a class or object."""
    if not isinstance(value, type) and callable(value):
        value = getattr(value, "py_func", None) or inspect.unwrap(value)
    if isinstance(value, FunctionType):
        yield value
    else:
        for kind in (value if isinstance(value, type) else type(value)).__mro__:
            yield from (each for each in vars(kind).values() if isinstance(each, FunctionType))


def digest_of_definitions(target: Any, module: ModuleType) -> str:
    """For a module without a file: a hash of `target` and of what it calls in that module."""
    seen: dict[FunctionType, tuple[Any, ...]] = {}
    waiting = [target]
    while waiting:
        for function in functions_in(waiting.pop()):
            if function not in seen and function.__globals__ is vars(module):
                defaults = [
                    each
                    for each in function.__defaults__ or ()
                    if isinstance(each, int | float | str)
                ]
                seen[function] = (instructions(function.__code__), defaults)
                names = [name for code in codes_in(function.__code__) for name in code.co_names]
                waiting += [each for name in names if callable(each := vars(module).get(name))]
    return hashlib.sha256(repr(list(seen.values())).encode()).hexdigest()


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """The code itself, and that of the functions and classes inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)
