"""SIMULATED efficiency from 6 to 12,288 ranks, beside Gantner's measured Table 4.

The planner, scheduler, statistics and run file are the real ones, and their processor time counts
as it is spent. Workers are simulated. Message costs are measured between two ranks on this
machine, so a cluster's network and file system are not in the figures, nor is start-up.
Efficiency is the time in the model over ranks times wall time, sealing the run file included.
"""

import argparse
import functools
import json
import math
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.recorded import figures
from benchmarks.simulation import Wires, simulate
from mlqmc_cli.core.chunk import Chunk
from mlqmc_cli.core.groups import Group, SampleRange
from mlqmc_cli.core.layout import Layout
from mlqmc_cli.execute.evaluator import Evaluator
from mlqmc_cli.execute.messages import Evaluated
from mlqmc_cli.execute.mpi.mpi_worker import Answer, Order
from mlqmc_cli.execute.mpi.world import TO_COORDINATOR, TO_WORKER, World
from mlqmc_cli.execute.tasks import Batch
from mlqmc_cli.execute.wire import Packed

GANTNER = {
    6: (1, 1),
    48: (0.998, 0.998),
    384: (0.998, 0.997),
    3072: (0.969, 0.988),
    12288: (0.848, 0.913),
}
# The paper gives six levels but no times. Here a run has two minutes of work for each rank, a sixth
# on each level. A sample takes 20 ms on the coarsest level and 20 s on the finest, varying by 10%.
COARSEST_SECONDS, GROWTH, LEVELS = 20 / 4**5, 4, 6
REPLICATIONS = 8
TARGET = 0.96  # on the most ranks
_LAYOUT = Layout((("q", ()),))
_MESSAGES = 2000


@functools.lru_cache(maxsize=256)
def _values(size: int, group: Group) -> Chunk:
    fine = np.random.default_rng(size).random((size, 1))
    chunk = Chunk(SampleRange(group, 0, size), _LAYOUT, (fine, fine / 2)[: len(group)])
    return replace(chunk, moments=chunk.summarised(REPLICATIONS))


def _evaluated(evaluator: Evaluator | None, span: SampleRange) -> Evaluated:
    """Of the right sizes; what the numbers are does not matter to fixed counts."""
    return Evaluated([replace(_values(span.size, span.group), span=span)])


def _time_messages() -> None:
    """On two ranks, with the messages of a real run."""
    from mpi4py import MPI

    world, span = World(MPI), SampleRange(Group.of(1, 0), 0, 64)
    order, answer = Order(Batch(span), range(1, 2)), Answer(1, Packed.of(_evaluated(None, span)))
    sending, receiving, trips = [], [], []
    for _ in range(_MESSAGES):
        if world.rank == 1:
            while not world.mailbox.poll(TO_WORKER):
                time.sleep(0)
            world.mailbox.send(answer, 0, TO_COORDINATOR)
            continue
        began = time.perf_counter()
        world.mailbox.send(order, 1, TO_WORKER)
        sending.append((polled := time.perf_counter()) - began)
        while not (heard := world.mailbox.poll(TO_COORDINATOR)):
            time.sleep(0)
            polled = time.perf_counter()
        heard[1].outcome.opened()
        receiving.append(time.perf_counter() - polled)
        trips.append(time.perf_counter() - began)
    if world.rank == 0:
        # A whole round trip each way, since a rank passes the message on to its child.
        print(json.dumps([float(np.median(each)) for each in (sending, receiving, trips)]))


def measured_wires() -> Wires:
    launcher = shutil.which("mpiexec") or str(Path(sys.executable).with_name("mpiexec"))
    program = "from benchmarks.scaling import _time_messages; _time_messages()"
    command = [launcher, "-n", "2", sys.executable, "-c", program]
    # Without the variables that an Open MPI started in this process has added.
    return Wires(*json.loads(subprocess.check_output(command, env=os.environ)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", choices=GANTNER, default=list(GANTNER))
    wanted, wires = parser.parse_args().ranks, measured_wires()
    print(
        f"SIMULATED, with measured messages: {1e6 * wires.send:.0f} µs to send, "
        f"{1e6 * wires.receive:.0f} µs to receive, {1e6 * wires.latency:.0f} µs under way.\n"
    )
    print("| Ranks | Wall time, s | Batches | Efficiency, simulated | Gantner, strong | weak |")
    print("|---|---|---|---|---|---|")
    rng = random.Random(2016)

    def seconds(worker: int, span: SampleRange) -> float:
        spread = 0.1 / math.sqrt(span.size)
        return span.size * COARSEST_SECONDS * GROWTH**span.level * rng.gauss(1, spread)

    for ranks in wanted:
        strong, weak = GANTNER[ranks]
        points = [
            max(ranks * GROWTH**level // REPLICATIONS, 1) for level in reversed(range(LEVELS))
        ]
        with tempfile.TemporaryDirectory() as folder:
            study = {
                "model": {"entry": "parametric-integral"},
                "method": {"allocation": "fixed", "points": points},
                "output": {"path": f"{folder}/run.h5"},
            }
            run = simulate(study, ranks, seconds, wires, _evaluated)
        efficiency = sum(job.outcome.seconds for job in run.history) / (ranks * run.seconds)
        print(
            f"| {ranks:,} | {run.seconds:.0f} | {len(run.history):,} | {efficiency:.3f} "
            f"| {strong:.3f} | {weak:.3f} |",
            flush=True,
        )
        if ranks == max(GANTNER):
            name = f"Simulated efficiency of {ranks} ranks"
            figures.at_least(name, efficiency, TARGET, noise=0.05)
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(main())
