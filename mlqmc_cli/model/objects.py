"""A model that is handed over as a Python object: what identifies it, and how workers get it."""

import contextlib
import functools
import io
import pickle
import secrets
import sys
from types import ModuleType
from typing import Any

from mlqmc_cli.core.environment import leave_threads_to_model
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.model.children import is_in_its_module, key_of, share_copies
from mlqmc_cli.model.code import ModelCode, file_of, file_patterns_in
from mlqmc_cli.model.fingerprint import Fingerprint
from mlqmc_cli.model.mentions import patterns_of

# A model that fills a cache as it runs is still the same model. This maps the digest that a run
# left a model with to the digest that the run knows it by.
_before_use: dict[str, str] = {}


class ModelObject:
    """Travels to workers inside a job, and never into a run file."""

    def __init__(self, target: Any) -> None:
        self.target, found = target, Fingerprint(target)
        self.files, self.texts, self.names = found.files, list(found.texts), found.names
        self.patterns = [*patterns_of(self.texts), *file_patterns_in(found.functions)]
        self.unreadable = sorted(set(found.unreadable))
        # Two objects with hidden state may differ unseen, so neither may pass for the other.
        known_as = _before_use.get(found.digest, found.digest)
        self.digest = secrets.token_hex(32) if self.unreadable else known_as
        self.kernels = found.kernels
        modules = found.modules.values() if self.kernels else ()
        self.code_files = [file for each in modules for file in ModelCode(each).editable_files]
        self.code_files += self.files.values()
        script = file_of(main := sys.modules["__main__"])
        self._script = str(script) if script else None, getattr(main, "__package__", None)
        self._pickled: bytes | None = None
        self.why_not_portable: str | None = None
        try:
            self._pickled = _pickled(
                (target, found.imported_on_call, sys.argv), [*found.modules.values()]
            )
        except Exception as error:
            self.why_not_portable = (
                f"the model cannot be sent to workers ({error}). Let it create that object when "
                'it is first called, or set resources.strategy = "serial"'
            )

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "target"}
        return state | {"kernels": [], "code_files": []}

    @functools.cached_property
    def target(self) -> Any:
        """In a worker, it is rebuilt on first use: by then its imports can be found."""
        if self._pickled is None:
            raise MlqmcError(f"model.entry: {self.why_not_portable}.")
        leave_threads_to_model(self.names)
        try:
            unpickler = pickle.Unpickler(io.BytesIO(self._pickled))
            (target, imported_on_call, arguments), copies = unpickler.load(), unpickler.load()
        except Exception as error:
            raise MlqmcError(
                f"A worker cannot rebuild the model ({error!r}). Put the model in a file and name "
                'it as "file.py:name", or set resources.strategy = "serial".'
            ) from None
        sys.modules.update(imported_on_call)
        sys.argv = arguments  # a script's model may read them, and a worker has others
        share_copies(copies, self._script)
        return target

    def note_use(self) -> None:
        """Call after a run, which may have changed the object's own state."""
        if not self.unreadable:
            _before_use[Fingerprint(self.target).digest] = self.digest


def _pickled(value: Any, modules: list[ModuleType]) -> bytes:
    """Two pickles: `value`, and then by name the functions and classes that it holds copies of.

    The user's `modules` go by value: importing them would lose what differs from their files.
    """
    import cloudpickle

    copies, names, stream = {}, {module.__name__ for module in modules}, io.BytesIO()

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, item: Any) -> Any:
            if (key := key_of(item)) and key[0] in names and is_in_its_module(item):
                copies[key] = item
            return super().reducer_override(item)

    already = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    with contextlib.ExitStack() as stack:
        for module in modules:
            if module.__name__ not in already:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        pickler = Pickler(stream)
        pickler.dump(value)
        pickler.dump(dict(copies))
    return stream.getvalue()
