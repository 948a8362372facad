"""Lets the processes that a model starts with multiprocessing find its functions and classes.

pickle sends them as the name of a module and a name in it. That fails for a worker's copies of a
script's functions, which are in no module, and for a file that no import would find.
"""

import importlib
import importlib.util
import operator
import sys
from collections.abc import Mapping
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NoReturn

Key = tuple[str, str]  # the name of a module, and a qualified name in it
Place = tuple[str | None, str | None]  # a module's file and its package

# A forked child inherits these. Any other child starts without them, and loads the files.
_copies: dict[Key, Any] = {}
_places: dict[str, Place] = {}


def key_of(value: Any) -> Key | None:
    """Of a function or class."""
    is_named = isinstance(value, FunctionType | type)
    return (value.__module__, value.__qualname__) if is_named else None


def is_in_its_module(value: Any) -> bool:
    """Whether it is a function or class that pickle could send by its name."""
    key = key_of(value)
    try:
        return key is not None and _member(sys.modules[key[0]], key[1]) is value
    except (AttributeError, KeyError):
        return False


def share_copies(copies: Mapping[Key, Any], script: Place) -> None:
    """For a worker's copies of the functions and classes of a script and its modules."""
    _copies.update(copies)
    for (module, name), value in copies.items():
        if module == "__main__" and "." not in name:  # where a child's results will look for it
            setattr(sys.modules[module], name, value)
    share_file("__main__", script)


def share_file(module: str, place: Place) -> None:
    """For a module that a child cannot import by its name."""
    from multiprocessing.reduction import ForkingPickler

    _places[module] = place
    ForkingPickler.reducer_override = _reduce  # type: ignore[method-assign]


def load_file(name: str, path: Path, package: str | None = None) -> ModuleType:
    """Runs the file as the module `name`."""
    module = ModuleType(name)
    module.__file__, module.__package__ = str(path), package
    module.__spec__ = None if package else importlib.util.spec_from_file_location(name, path)
    sys.modules[name] = module
    # Not through a .pyc, whose staleness check misses two edits within a second.
    exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
    return module


def _member(module: ModuleType, name: str) -> Any:
    return operator.attrgetter(name)(module)


def _reduce(pickler: Any, value: Any) -> Any:
    """How multiprocessing sends a function or class that a child could not import."""
    key = key_of(value)
    if key and (_copies.get(key) is value or (key[0] in _places and is_in_its_module(value))):
        return _find, (key, _places.get(key[0]), isinstance(value, type))
    return NotImplemented


def _find(key: Key, place: Place | None, is_class: bool) -> Any:
    """The function or class, in the process that has received its name."""
    if key in _copies:
        return _copies[key]
    try:
        return _member(_module(key[0], place), key[1])
    except (Exception, SystemExit) as error:
        # Raised now, it would end this child, and its pool would wait for the result for ever.
        reason = f"a process that the model started cannot load {key[1]}: {error}"
        return _failing_on_use(reason, is_class)


def _failing_on_use(reason: str, is_class: bool) -> Any:
    """A function that raises, or a class whose objects can be unpickled but not used."""

    def fail(*arguments: Any, **options: Any) -> NoReturn:
        raise RuntimeError(reason)

    def ignore(*arguments: Any, **options: Any) -> None:
        pass

    members: dict[str, Any]
    members = dict.fromkeys(("__init__", "__setstate__", "__setitem__", "extend"), ignore)
    members |= {"__call__": fail, "__reduce__": fail, "__getattr__": lambda self, name: fail}
    return type("Missing", (), members) if is_class else fail


def _module(name: str, place: Place | None) -> ModuleType:
    if place is None:
        return importlib.import_module(name)
    file, package = place
    if file is None:
        raise ImportError("it is in no file. Move it to a module, and import it from there")
    if getattr(sys.modules.get(name), "__file__", None) != file:
        # Under multiprocessing's own name for it, a script skips what is meant for "__main__".
        own_name = "__mp_main__" if name == "__main__" else name
        try:
            sys.modules[name] = load_file(own_name, Path(file), package)
        except BaseException:
            sys.modules.pop(own_name, None)
            raise
        if name != "__main__":
            share_file(name, place)
    return sys.modules[name]
