"""Keeps the samples of two different models out of one run, by watching files and results."""

import contextlib
import math
from pathlib import Path

from mlqmc_cli.errors import MlqmcError
from mlqmc_cli.model.files import FileWatch, RewriteWatch
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.sampling.recheck import Recheck, RecheckResult, scatter_warning
from mlqmc_cli.store.record import meshes_key
from mlqmc_cli.store.writing import MemoryStore

# A new run evaluates a sample twice once that adds at most this share to its time.
_MOST_COST_OF_REPEAT = 0.01


class ModelFiles:
    """The model's files that its identity does not cover, as they are when a launch begins."""

    def __init__(self, simulation: Simulation, own_files: list[Path]) -> None:
        """`own_files` are the study and the run file, which may change without harm."""
        own_files = [path.resolve() for path in own_files]
        named = {
            n: path
            for n, path in simulation.provenance.data_files().items()
            if path.resolve() not in own_files
        }
        self.sources, self.data = (
            FileWatch(simulation.provenance.further_sources()),
            FileWatch(named),
        )
        possible = {name: Path.cwd() / name for name in simulation.provenance.file_names()}
        self.scratch = RewriteWatch(
            {n: path for n, path in possible.items() if path not in own_files}
        )
        self.source_hashes = self.sources.hashes | simulation.provenance.definitions()


class ModelWatch:
    def __init__(self, store: MemoryStore, files: ModelFiles, simulation: Simulation) -> None:
        self._store, self._files, self._meshes = store, files, simulation.meshes
        self._last_level = math.inf if simulation.max_level is None else simulation.max_level
        self._repeatable = simulation.spec.repeatable and not simulation.spec.offline
        self._should_repeat, self._has_samples = simulation.provenance.may_be_random, False
        self._edited: set[str] = set()
        self._failure: str | None = None
        self._warnings: list[str] = []
        self._earlier_batches = len(store.record.timings)

    def before_continuing(self, recheck: Recheck | None, after_edit: bool) -> RecheckResult:
        """Compares the model with the stored run. Stores nothing, since the run may be refused."""
        self._should_repeat = False
        if changed := self._changed_meshes():
            return RecheckResult(differences=changed)
        if not (self._repeatable and recheck):
            return RecheckResult()
        findings = recheck.compare(every_cheap_level=after_edit, lenient=after_edit)
        recheck.search_for_change(findings, lenient=after_edit)
        return findings

    def _sampled_levels(self) -> list[int]:
        return [level for level in self._store.index.layouts if level <= self._last_level]

    def _changed_meshes(self) -> list[str]:
        return [
            f"{name} has another mesh on level {level}"
            for level in self._sampled_levels()
            for name, before in self._store.record.meshes(level).items()
            if not ((now := self._meshes.on(level).get(name)) and now.is_same(before))
        ]

    def _record_meshes(self) -> None:
        """Stores each sampled level's meshes, for reports and for the next launch to compare."""
        for level in self._sampled_levels() if self._meshes else ():
            if meshes_key(level) not in self._store.record.diagnostics:
                meshes = {name: mesh.as_json() for name, mesh in self._meshes.on(level).items()}
                self._store.note(diagnostics={meshes_key(level): meshes})

    def record(self, findings: RecheckResult) -> None:
        self._record_meshes()
        self._failure = findings.failure or self._failure
        if findings.runs:
            repeated = self._store.record.repeated_runs + findings.runs
            self._store.note(progress={"repeated_runs": repeated})
        if findings.scatter and findings.scatter != self._store.record.diagnostics.get("scatter"):
            self._store.note(diagnostics={"scatter": findings.scatter})

    def sample_arrived(self) -> None:
        """Notes the data files that changed while the model ran: those are not its inputs."""
        data = self._files.data
        changed = data.changed()
        for name in changed:
            data.forget(name)
        self._edited.update(changed if self._has_samples else ())
        if (changed or not self._has_samples) and data.hashes != self._store.record.progress.get(
            "data_files", {}
        ):
            self._store.note(progress={"data_files": data.hashes})
        self._has_samples = True
        self._look_for_shared_files()
        self._record_meshes()

    def _look_for_shared_files(self) -> None:
        """Notes the files in the working folder that several workers keep rewriting."""
        record = self._store.record
        known = record.diagnostics.get("shared_files", [])
        if not (new := [name for name in self._files.scratch.rewritten() if name not in known]):
            return
        if len({timing.worker for timing in record.timings[self._earlier_batches :]}) > 1:
            self._store.note(diagnostics={"shared_files": known + new})
            self._edited.update(new)

    def round_finished(self, check: Recheck, always: bool = False) -> None:
        """Repeats a sample if a file changed or the model may be random. Raises at a change."""
        for name in self._files.sources.changed():
            self._files.sources.forget(name)
            self._edited.add(name)
        if not self._repeatable or not (self._should_repeat or self._edited or always):
            return
        is_cheap = not check.is_capped and check.relative_cost() <= _MOST_COST_OF_REPEAT
        if not (self._edited or always or is_cheap):
            return
        findings = check.compare(every_cheap_level=bool(self._edited), oldest=bool(self._edited))
        self._should_repeat, edited, self._edited = False, sorted(self._edited), set()
        if findings.differences and edited:
            change = (
                f"{', '.join(edited)} changed while it was going, and {findings.differences[0]}"
            )
            with contextlib.suppress(MlqmcError):
                self._store.note(progress={"mixed": change})
            raise MlqmcError(
                f"This run may hold samples of two models: {change}. Start over with --fresh."
                + "".join(f" {warning}" for warning in self._shared_file_warnings())
            )
        self._warnings += [
            f"The model's results changed during the run: {each}. If it keeps state between "
            "calls, remove that."
            for each in findings.differences
        ]
        shared = self._store.record.diagnostics.get("shared_files", [])
        if edited := [name for name in edited if name not in shared]:
            self._warnings.append(
                f"{', '.join(edited)} changed during the run. If the model has read that since, "
                "the run may hold samples of two models."
            )
        self.record(findings)

    def _shared_file_warnings(self) -> list[str]:
        if not (shared := self._store.record.diagnostics.get("shared_files")):
            return []
        return [
            f"Several workers kept rewriting {', '.join(shared)} in the folder that they share, so "
            "a sample may have read another's values, and the result may be wrong. Give each call "
            "a folder of its own (tempfile.TemporaryDirectory), or use model.command or -j 1; then "
            "run with --fresh."
        ]

    @property
    def warnings(self) -> list[str]:
        found = self._shared_file_warnings() + self._warnings
        if self._repeatable and (scatter := self._store.record.diagnostics.get("scatter")):
            found.append(scatter_warning(list(scatter)))
        if self._failure:
            found.append(
                "A stored sample failed when it was evaluated again, so the model may have "
                f"changed: {self._failure}"
            )
        return found
