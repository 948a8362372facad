"""Finding a model's code, importing it, and fingerprinting it."""

import ast
import hashlib
import importlib
import importlib.metadata
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.wording import suggest

ENTRY_POINT_GROUP = "mlqmc.models"
_OUR_CODE = str(Path(__file__).parent.parent) + "/"
_LARGEST_TEXT = 2**24

# Modules that came from a study's folder. Another study may use the same names.
_local_modules: set[str] = set()


class ModelKeyError(InputError):
    """A key of [model] is wrong; the caller knows which file and line it came from."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(f"model.{key}: {reason}")
        self.key, self.reason = f"model.{key}", reason


@dataclass(frozen=True)
class Source:
    target: Any
    attribute: str
    module: ModuleType


def registered_models() -> dict[str, importlib.metadata.EntryPoint]:
    return {entry.name: entry for entry in importlib.metadata.entry_points(group=ENTRY_POINT_GROUP)}


def model_traceback(error: BaseException) -> str:
    """The traceback with the model's own frames and none of ours."""
    report = traceback.TracebackException.from_exception(error)
    link: traceback.TracebackException | None = report
    while link is not None:
        link.stack[:] = [
            frame for frame in link.stack if not frame.filename.startswith((_OUR_CODE, "<frozen"))
        ]
        link = link.__cause__ or link.__context__
    return "".join(report.format()).rstrip()


def load_source(entry: str, folder: Path) -> Source:
    location, separator, attribute = (part.strip() for part in entry.rpartition(":"))
    if not separator or "/" in attribute:
        if entry.lower().endswith(".py"):
            raise ModelKeyError("entry", f'name the function or class too: "{entry}:name"')
        registered = {name.lower(): point for name, point in registered_models().items()}
        if entry.lower() not in registered:
            raise ModelKeyError(
                "entry",
                f"no model is called '{entry}'. {suggest(entry, sorted(registered))} "
                'Write your own as "file.py:name" or "package.module:name"',
            )
        point = registered[entry.lower()]
        location, attribute = point.module, point.attr
    try:
        if location.lower().endswith(".py"):
            module = _import_file(folder / Path(location).expanduser())
        else:
            module = _import_module(location, folder)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise MlqmcError(f"Importing the model {entry} failed:\n{model_traceback(error)}") from None
    target: Any = module
    for name in attribute.split("."):
        if not hasattr(target, name):
            offered = [n for n, value in vars(module).items() if callable(value) and n[0] != "_"]
            raise ModelKeyError("entry", f"{location} has no '{name}'. {suggest(name, offered)}")
        target = getattr(target, name)
    return Source(target, attribute, module)


def _import_module(name: str, folder: Path) -> ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise ModelKeyError("entry", f"'{name}' is neither a module's name nor a .py file")
    if str(folder) not in sys.path and not name.startswith("mlqmc_models"):
        sys.path.append(str(folder))
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise ModelKeyError(
            "entry", f'there is no module {name}. Install it, or name a file: "{name}.py:..."'
        ) from None


def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise ModelKeyError("entry", f"there is no file {path}. Paths start at the study's folder")
    path = path.resolve()
    for name in _local_modules:
        sys.modules.pop(name, None)
    _local_modules.clear()
    if str(path.parent) in sys.path:
        sys.path.remove(str(path.parent))
    sys.path.insert(0, str(path.parent))
    importlib.invalidate_caches()
    for file in _imported_files(path, path.parent, package=None):
        name = ".".join(file.relative_to(path.parent).with_suffix("").parts)
        if (name := name.removesuffix(".__init__")) not in sys.modules:
            _local_modules.add(name)
    name = path.stem
    if name in sys.modules or name in sys.stdlib_module_names:
        _local_modules.add(name := f"mlqmc_model_{name}")
    module = ModuleType(name)
    module.__file__ = str(path)
    module.__spec__ = importlib.util.spec_from_file_location(name, path)
    sys.modules[name] = module
    # Not through a .pyc, whose staleness check misses two edits within a second.
    exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
    return module


def _own_files(module: ModuleType) -> dict[Path, Path]:
    """The model's file and each file of its folder or package that it imports, with their root."""
    if not (location := getattr(module, "__file__", None)):
        return {}
    path = Path(location)
    depth = module.__name__.count(".") + (path.stem == "__init__")
    root = path.parents[depth]
    installed = depth > 0 or root.name in ("site-packages", "dist-packages")
    package = module.__name__.partition(".")[0] if installed else None
    return dict.fromkeys(sorted(_imported_files(path, root, package)), root)


def fingerprints(module: ModuleType) -> dict[str, str]:
    files = _own_files(module).items()
    return {file.relative_to(root).as_posix(): file_hash(file) for file, root in files}


def imports_mpi4py(module: ModuleType) -> bool:
    files = _own_files(module).items()
    return any(parts[:1] == ["mpi4py"] for file, root in files for parts in _imports(file, root))


def file_hash(path: Path) -> str:
    if path.stat().st_size < _LARGEST_TEXT:  # a checkout on Windows changes no result
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _imported_files(start: Path, root: Path, package: str | None) -> set[Path]:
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


def _imports(file: Path, root: Path) -> Iterator[list[str]]:
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # reported when it is imported
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = list(file.relative_to(root).parts[: -node.level]) if node.level else []
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)
