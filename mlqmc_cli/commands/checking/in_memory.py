"""A whole run in memory and in one process: the unit of `mlqmc verify`."""

from dataclasses import dataclass, replace

from mlqmc_cli.commands.setting_up.setup import job_for, setup_for
from mlqmc_cli.commands.summarising.summary import answer
from mlqmc_cli.core.jsonable import jsonable
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.execute.local.processes import ProcessExecutor
from mlqmc_cli.execute.scheduling.dispatcher import Dispatcher
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.sampling.loop import Listener, Loop, Step
from mlqmc_cli.store.record import Json
from mlqmc_cli.store.writing import MemoryStore
from mlqmc_cli.study.loading import LoadedStudy


def run_in_memory(
    loaded: LoadedStudy, simulation: Simulation, seed: int, listener: Listener | None = None
) -> tuple[Step, Loop]:
    """The last step, and the loop, which knows the rounds that led to it."""
    study, setup = loaded.study, setup_for(loaded, simulation, seed=seed)
    setup.refuse_unaffordable_opening()
    job = replace(
        job_for(loaded, simulation, seed), keep_samples=study.rereads_samples, keep_inputs=False
    )
    evaluator = Evaluator(job, simulation)
    executor = ProcessExecutor(job, 1, inline=lambda task: task.perform(evaluator))
    try:
        dispatcher = Dispatcher(executor, evaluator, longest_batch=10.0)
        loop = Loop(study, setup.method, MemoryStore(), dispatcher, listener or Listener())
        return loop.run(), loop
    finally:
        executor.close()


@dataclass(frozen=True)
class Trial:
    loaded: LoadedStudy
    seed: int

    def perform(self, evaluator: Evaluator) -> Json:
        step, loop = run_in_memory(self.loaded, evaluator.simulation, self.seed)
        outputs = answer(step.assessment)["outputs"]
        kept = {name: outputs[name] for name in step.assessment.criteria.names}
        return dict(
            jsonable(
                {
                    "seed": self.seed,
                    "status": step.decision.status,
                    "cost": step.statistics.spent,
                    "rounds": len(loop.sampler.rounds),
                    "finest": step.statistics.levels[-1].level,
                    "outputs": kept,
                }
            )
        )
