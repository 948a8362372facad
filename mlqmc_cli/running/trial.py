"""A whole run in memory and in one process: the unit of `mlqmc verify`."""

from dataclasses import dataclass, replace

from mlqmc_cli.driver import Step, drive
from mlqmc_cli.execute.dispatcher import Dispatcher
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.execute.processes import ProcessPool
from mlqmc_cli.jsonable import jsonable
from mlqmc_cli.model.simulation import Simulation
from mlqmc_cli.running.method import job_for, method_for
from mlqmc_cli.running.sampling import Sampling
from mlqmc_cli.running.summary import answer
from mlqmc_cli.store.record import Json
from mlqmc_cli.store.writing import MemoryStore
from mlqmc_cli.study.loading import LoadedStudy


def run_in_memory(loaded: LoadedStudy, simulation: Simulation, seed: int) -> tuple[Step, int]:
    """The last step, and the number of rounds."""
    study, method = loaded.study, method_for(loaded, simulation)
    method.refuse_unaffordable(method.opening_cost())
    job = replace(
        job_for(loaded, simulation, seed), keep_samples=study.rereads_samples, keep_inputs=False
    )
    evaluator = Evaluator(job, simulation)
    pool = ProcessPool(job, 1, inline=lambda task: task.perform(evaluator))
    try:
        dispatcher = Dispatcher(pool, evaluator, longest_batch=10.0)
        sampling = Sampling(study, method.setting, simulation, MemoryStore(), dispatcher)
        return drive(method.planner, sampling, method.planner.start({})), len(sampling.rounds)
    finally:
        pool.close()


@dataclass(frozen=True)
class Trial:
    loaded: LoadedStudy
    seed: int

    def perform(self, evaluator: Evaluator) -> Json:
        step, rounds = run_in_memory(self.loaded, evaluator.simulation, self.seed)
        outputs = answer(step.evidence, step.assessment)["outputs"]
        kept = {name: outputs[name] for name in step.assessment.criteria.names}
        return dict(
            jsonable(
                {
                    "seed": self.seed,
                    "status": step.decision.status,
                    "cost": step.evidence.spent,
                    "rounds": rounds,
                    "finest": step.evidence.levels[-1].level,
                    "outputs": kept,
                }
            )
        )
