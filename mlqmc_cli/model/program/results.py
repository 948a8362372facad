"""The outputs of one evaluation, from wherever the study says that the program puts them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mlqmc_cli.arrays import Floats
from mlqmc_cli.core.layout import DEFAULT_NAME
from mlqmc_cli.core.table_lines import Ambiguous
from mlqmc_cli.core.tabular import AmbiguousNumber, TableError
from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import ModelUnavailable, SampleError
from mlqmc_cli.model.outputs import Named
from mlqmc_cli.model.program import dakota
from mlqmc_cli.model.program.data_files import SelectionError
from mlqmc_cli.model.program.folders import STDOUT, WorkingFolder
from mlqmc_cli.model.program.printout import Printout, compiled, decoded
from mlqmc_cli.model.program.selection import ResultFile, condensed, select
from mlqmc_cli.model.spec import ModelKeyError, ModelSpec


class Results:
    def __init__(self, spec: ModelSpec) -> None:
        self._spec, self._default = spec, spec.output_file or STDOUT
        pattern = compiled("output_pattern", spec.output_pattern)
        if pattern and not pattern.groupindex and pattern.groups != 1:
            raise ModelKeyError(
                "output_pattern", r"needs one group, or named ones: 'drag = (?P<drag>\S+)'"
            )
        self._printout = Printout(pattern, spec.decimal_mark)
        tables = spec.outputs or {}
        # Tables that give only units leave the reading to the keys of [model].
        self._tables = tables if any(set(each) - {"unit"} for each in tables.values()) else {}
        self._printouts = {name: self._printout_for(name, t) for name, t in self._tables.items()}
        files = [each.get("file", self._default) for each in self._tables.values() or [{}]]
        self.files = [name for name in dict.fromkeys(files) if name != STDOUT]

    def _printout_for(self, name: str, table: Mapping[str, Any]) -> Printout:
        key = f"outputs.{name}.pattern"
        if (pattern := compiled(key, table.get("pattern"))) and pattern.groups != 1:
            raise ModelKeyError(key, r"needs one group, as in 'drag = (\S+)'")
        every_match = "reduce" in table or "row" in table
        return Printout(pattern, self._spec.decimal_mark, f"model.{key}", name, every_match)

    def read(self, folder: WorkingFolder) -> Named:
        name = self._default
        try:
            if not self._tables:
                text = decoded(folder.result(name).read_bytes())
                responses = list(self._spec.outputs or ())
                is_dakota = self._spec.interface
                outputs = (
                    dakota.read_results(text, responses) if is_dakota else self._printout.read(text)
                )
            else:
                outputs, files = {}, dict[str, ResultFile]()
                for output, table in self._tables.items():
                    if (name := table.get("file", self._default)) not in files:
                        files[name] = ResultFile(folder.result(name))
                    outputs[output] = self._one(output, table, files[name], name)
        except OSError as error:
            raise SampleError("shape", f"The program left no {name}: {error.strerror}.") from None
        if list(outputs) == [DEFAULT_NAME] and len(declared := list(self._spec.outputs or ())) == 1:
            outputs = {declared[0]: outputs[DEFAULT_NAME]}
        for name, values in outputs.items():
            if not np.isfinite(values).all():
                raise SampleError("nan", f"The program gave NaN or infinity for {name}.")
        return outputs

    def _one(self, name: str, table: Mapping[str, Any], file: ResultFile, file_name: str) -> Floats:
        place = f"Cannot read the output {name} from {file_name}"
        try:
            if file.is_array or "column" in table or "key" in table:
                return select(file, table, self._spec.decimal_mark)
            found = self._printouts[name].read(file.text)
            if (
                name not in found
                and (len(found) > 1 or DEFAULT_NAME not in found)
                and "pattern" not in table
            ):
                raise SelectionError(f"no line begins with '{name} ='. {suggest(name, found)}")
            return condensed(found.get(name, next(iter(found.values()))), None, table)
        except Ambiguous as error:
            # Not a failed sample: skipping those that happen to look so would bias the mean.
            hint = " See model.decimal_mark." * isinstance(error, AmbiguousNumber)
            raise ModelUnavailable(f"{place}: {error}.{hint}") from None
        except (TableError, SelectionError) as error:
            reason = str(error)
            raise SampleError(
                "shape", f"{place}: {reason}{'.' * (reason[-1] not in '.?')}"
            ) from None
