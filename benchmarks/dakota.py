"""Cost and true error beside Dakota's multifidelity stochastic collocation.

Dakota is told the coarsest last level whose bias is within the tolerance, and is given ever
more refinement steps until it is within the tolerance, fails, or costs far more than mlqmc.
A user knows neither of these things, so the comparison favours it.
"""

import contextlib
import json
import re
import subprocess
import sys
import tempfile

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from benchmarks.recorded import figures
from validation.problems import BY_NAME
from validation.rows import measure

PROBLEMS = ("bracket", "contact", "forty inputs")
SEEDS, STEPS, MOST_COST_OVER_OURS = 20, (0, 1, 2, 4, 8, 16, 32, 64), 30
INPUT = """
method
  multifidelity_stoch_collocation
    allocation_control greedy
    p_refinement dimension_adaptive generalized
    sparse_grid_level_sequence = 0 unrestricted
    max_refinement_iterations = {steps}
    convergence_tolerance = 1e-14
    model_pointer = 'levels'
model
  id_model = 'levels'
  surrogate ensemble truth_model_pointer = 'solver'
model
  id_model = 'solver'
  simulation solution_level_control = 'level' solution_level_cost = {costs}
variables
  normal_uncertain = {size} means = {size}*0 std_deviations = {size}*1
  discrete_state_set integer = 1 initial_state = {finest}
    set_values = {levels} descriptors = 'level'
interface
  python analysis_drivers = 'solve'
  deactivate restart_file
responses
  response_functions = 1 no_gradients no_hessians
"""


def finest_needed(model):
    x = ndtri(qmc.Sobol(model.size, seed=1).random(2**14))
    limit = model.evaluate(20, x).mean()
    biases = (abs(model.evaluate(level, x).mean() - limit) for level in range(20))
    return next(level for level, bias in enumerate(biases) if bias < model.tolerance)


def run_dakota(name, steps):
    """In this process, which Dakota prints to and may end."""
    import dakota.environment

    model, spent = BY_NAME[name].simulation.model, []
    levels = range(finest_needed(model) + 1)

    def solve(request):
        spent.append(model.cost(level := int(request["div"][0])))
        return {"fns": [float(model.evaluate(level, np.array([request["cv"]]))[0])]}

    text = INPUT.format(
        steps=steps,
        size=model.size,
        finest=levels[-1],
        levels=" ".join(map(str, levels)),
        costs=" ".join(str(model.cost(level)) for level in levels),
    )
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        dakota.environment.study(callbacks={"solve": solve}, input_string=text).execute()
    print("\nSPENT", json.dumps([sum(spent), len(spent)]), flush=True)


def dakotas_best(name, most_cost):
    """The miss over the tolerance, the cost and the solver runs, of its last try."""
    model = BY_NAME[name].simulation.model
    for steps in STEPS:
        command = [sys.executable, "-m", "benchmarks.dakota", name, str(steps)]
        done = subprocess.run(command, capture_output=True, text=True, check=not steps)
        if done.returncode:  # its grid has outgrown what it can build
            break
        printed = done.stdout
        mean = float(re.findall(r"expansion:\s+(\S+)", printed)[-1])
        cost, runs = json.loads(re.findall(r"SPENT (\[.*?\])", printed)[-1])
        if (miss := abs(mean - model.exact) / model.tolerance) <= 1 or cost > most_cost:
            break
    return miss, cost, runs


def main():
    print("| Model | Tool | Error over tolerance | Cost | Solver runs |\n" + "|---" * 5 + "|")
    for name in PROBLEMS:
        ours = measure(BY_NAME[name].row(tight=True), range(SEEDS))
        cost, runs = (np.median(ours.of_each(key)) for key in ("cost", "solver_runs"))
        theirs = dakotas_best(name, MOST_COST_OVER_OURS * cost)
        for tool, row in (("mlqmc", (ours.rmse, cost, runs)), ("Dakota", theirs)):
            print(f"| {name} | {tool} | {row[0]:.2f} | {row[1]:.2g} | {row[2]:,.0f} |", flush=True)
        if theirs[0] <= 1:
            figures.at_least(f"{name}: Dakota's cost over ours", theirs[1] / cost, 1)
    return figures.exit_code()


if __name__ == "__main__":
    sys.exit(run_dakota(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main())
