"""Finding a model's code and importing it, as it is on disk."""

import importlib
import importlib.machinery
import importlib.metadata
import os
import sys
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from mlqmc_cli.core.environment import leave_threads_to_model
from mlqmc_cli.core.objects import OBJECT_LOCATION
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError, MlqmcError
from mlqmc_cli.model.children import load_file, share_file
from mlqmc_cli.model.code import ModelCode, imported_files
from mlqmc_cli.model.files import files_in, mentioned_files, texts_in
from mlqmc_cli.model.mentions import Mentions
from mlqmc_cli.model.objects import ModelObject
from mlqmc_cli.model.spec import ModelKeyError
from mlqmc_cli.model.stale import (
    discard_stale,
    refuse_stale,
    remember_as_current,
    renew_stale_kernels,
)

ENTRY_POINT_GROUP = "mlqmc.models"
_OUR_CODE = str(Path(__file__).parent.parent) + "/"
# More texts than this are a table of data, and looking for a file of each name would be slow.
_MOST_TEXTS = 2000

# Modules that came from a study's folder. Another study may use the same names.
_local_modules: set[str] = set()


@dataclass(frozen=True)
class ModelSource:
    target: Any
    attribute: str
    module: ModuleType  # an empty one for a model that was given as an object
    code: ModelCode
    data_files: dict[str, Path]  # those that its code or its parameters name
    file_names: list[str]  # any text there that may name a file, even one that does not exist yet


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


def load_source(
    entry: str, folder: Path, parameters: Mapping[str, Any], declared: list[Path]
) -> ModelSource:
    """`declared` are further files that the model reads."""
    imported_before, start = set(sys.modules), Path.cwd()
    for first_try in (True, False):
        os.chdir(start)  # the import may have left it
        target, attribute, module = _load(entry, folder)
        code = ModelCode(module)
        if module.__name__ == "__main__":
            refuse_stale(code.editable_files)
        folders = [Path.cwd(), folder, *(file.parent for file in code.editable_files)]
        mentions, given = code.mentions(attribute), list(texts_in(parameters))
        data = mentioned_files(given, mentions, list(dict.fromkeys(folders)))
        read = [*data.values(), *(file for path in declared for file in files_in(path))]
        if not (
            first_try
            and module.__name__ != "__main__"
            and discard_stale(code.editable_files, read, imported_before)
        ):
            break
    remember_as_current(code.editable_files)
    names = [text for text in (*given, *mentions.read, *mentions.written) if "." in text]
    return ModelSource(target, attribute, module, code, data, names)


def source_of_object(
    model: ModelObject, entry: str, folder: Path, parameters: Mapping[str, Any]
) -> ModelSource:
    module, given = ModuleType(OBJECT_LOCATION), list(texts_in(parameters))
    texts = [text for text in model.texts if text.isprintable()][:_MOST_TEXTS]
    data = mentioned_files(given, Mentions(texts, model.patterns, []), [folder])
    names = [text for text in (*given, *texts) if "." in text]
    renew_stale_kernels(model.kernels, model.code_files, [*data.values()])
    attribute = entry.rpartition(":")[2]
    return ModelSource(model.target, attribute, module, ModelCode(module), data, names)


def _load(entry: str, folder: Path) -> tuple[Any, str, ModuleType]:
    location, separator, attribute = (part.strip() for part in entry.rpartition(":"))
    if location == OBJECT_LOCATION:
        raise ModelKeyError(
            "entry",
            f"{attribute} was given as a Python object, and no file holds it. Use it from the "
            'script or notebook that defines it, or name it as "file.py:name". `mlqmc report '
            "failures --json` lists the inputs of failed samples",
        )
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
    return target, attribute, module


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
    folder = str(path.parent)
    if folder in sys.path:
        sys.path.remove(folder)
    importlib.invalidate_caches()
    files = imported_files(path, path.parent)
    neighbours = {
        ".".join(file.relative_to(folder).with_suffix("").parts).removesuffix(".__init__")
        for file in files - {path}
    }
    name = path.stem
    is_renamed = name in sys.modules or name in sys.stdlib_module_names
    # From the front of the path, a model in queue.py would hide the library of that name.
    goes_last = is_renamed and _is_taken(name) and not any(map(_is_taken, neighbours))
    sys.path.insert(len(sys.path) if goes_last else 0, folder)
    name = f"mlqmc_model_{name}" if is_renamed else name
    _local_modules.update({name}, neighbours - set(sys.modules))
    if is_renamed or "." in name or path.suffix != ".py":
        share_file(name, (str(path), None))
    leave_threads_to_model(" ".join(file.read_text(errors="replace") for file in files))
    return load_file(name, path)


def _is_taken(module: str) -> bool:
    """By the standard library, or by something else on the import path."""
    top = module.partition(".")[0]
    return top in sys.stdlib_module_names or bool(importlib.machinery.PathFinder.find_spec(top))
