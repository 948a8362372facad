"""What identifies a model, and the code and files that it depends on."""

import functools
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mlqmc_cli.core.objects import OBJECT_SOURCE
from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.model.code import digest_of_definitions
from mlqmc_cli.model.files import file_hash
from mlqmc_cli.model.parameters import defaults_of
from mlqmc_cli.model.source import ModelSource
from mlqmc_cli.model.spec import ModelSpec
from mlqmc_cli.points.inputs import Inputs, NamedInputs


def is_bundled_source(name: str) -> bool:
    """Of a module or a watched file. There, a model's `results_version` says what has changed."""
    return name.removeprefix("module ").startswith(("mlqmc_models/", "mlqmc_models."))


class Provenance:
    def __init__(
        self,
        spec: ModelSpec,
        model: Any,
        source: ModelSource | None,
        parameters: Mapping[str, Any],
        inputs: Inputs,
        declared_files: Mapping[str, Path],
    ) -> None:
        """`source` is None unless the model is Python's. `declared_files` are `model.files`."""
        self._spec, self._model, self._source = spec, model, source
        self._parameters, self._inputs, self._declared_files = parameters, inputs, declared_files

    def identity(self) -> dict[str, Any]:
        """What determines the samples, apart from the points."""
        source = self._source
        defaults = defaults_of(source.target) if source else {}
        is_bundled = source and is_bundled_source(source.module.__name__)
        version = getattr(self._model, "results_version", 1) if is_bundled else 1
        return {
            **(
                {"name": source.attribute, "sources": self.code_hashes}
                if source
                else self._model.identity()
            ),
            "parameters": {
                name: value
                for name, value in self._parameters.items()
                if not (
                    isinstance(defaults.get(name), int | float | str) and defaults[name] == value
                )
            },
            "dimension": self._spec.dimension,
            **(
                self._inputs.identity()
                if isinstance(self._inputs, NamedInputs)
                else {"inputs": _lower_case(self._spec.inputs or "uniform")}
            ),
            **({"corrected_inputs": corrected} if (corrected := self._inputs.corrected) else {}),
            **({"per_level": self._spec.per_level} if self._spec.per_level else {}),
            **({"results_version": version} if version != 1 else {}),  # older runs record none
            **({"axes": self._spec.axes} if self._spec.axes else {}),
        }

    @functools.cached_property
    def code_hashes(self) -> dict[str, str]:
        """Of a Python model's file, and those of its folder or package that it imports."""
        files, hashes = self._source.code.own if self._source else {}, {}
        if given := self._spec.model_object:
            files, hashes = given.files, {OBJECT_SOURCE: given.digest}
        return hashes | {name: file_hash(file) for name, file in files.items()}

    def loaded_hashes(self) -> dict[str, str]:
        """Of the files that every worker must find the same."""
        return dict(self._model.loaded_hashes) if self._spec.command else self.code_hashes

    def refuse_other_sources(self, expected: Mapping[str, str]) -> None:
        """A worker that starts late may find files that were edited in the meantime."""
        found = self.loaded_hashes() if expected else {}
        if changed := [name for name in expected if found.get(name) != expected[name]]:
            raise MlqmcError(
                f"{', '.join(changed)} changed after the run began, so a new worker would evaluate "
                "another model. All finished samples are kept: run again to go on."
            )

    def further_sources(self) -> dict[str, Path]:
        """Files beyond those of `identity` that the model is known to depend on."""
        if self._spec.command:
            return dict(self._model.further_sources)
        return {**(self._source.code.helpers if self._source else {}), **self._declared_files}

    def definitions(self) -> dict[str, str]:
        """A hash of code that has no file, as in a notebook. It differs between Pythons."""
        source = self._source
        if source is None or self.code_hashes:
            return {}
        name = f"the definition of {source.attribute} in Python {platform.python_version()}"
        return {name: digest_of_definitions(source.target, source.module)}

    def data_files(self) -> dict[str, Path]:
        """Files that the model or its parameters name. It may read them, or write them."""
        if self._spec.command:
            return dict(self._model.data_files)
        return self._source.data_files if self._source else {}

    def file_names(self) -> list[str]:
        """Text in a Python model that may name a file in the working directory."""
        return self._source.file_names if self._source else []

    @property
    def lives_in_main(self) -> bool:
        """Defined in a script or notebook, from where it cannot reach a worker process."""
        if self._spec.model_object:
            return self._spec.model_object.why_not_portable is not None
        return self._source is not None and self._source.module.__name__ == "__main__"

    @property
    def may_be_random(self) -> bool:
        """False for Python code with no word of randomness in it."""
        return self._mentions_randomness

    @functools.cached_property
    def _mentions_randomness(self) -> bool:
        source = self._source
        return source is None or not source.code.own or source.code.mentions_randomness()

    def imports(self, package: str) -> bool:
        if given := self._spec.model_object:
            return package in given.names or (package == "numba" and bool(given.kernels))
        return self._source is not None and self._source.code.imports(package)


def _lower_case(value: Any) -> Any:
    if isinstance(value, list):
        return [_lower_case(item) for item in value]
    if isinstance(value, dict):
        return {key: _lower_case(item) for key, item in value.items()}
    return value.strip().lower() if isinstance(value, str) else value
