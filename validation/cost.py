"""Is the planner lean? The plain sum's cost with iid points, beside the optimum."""

import numpy as np

from mlqmc_cli.commands.checking.in_memory import run_in_memory
from mlqmc_cli.study.loading import load_study
from validation.problems import BY_NAME
from validation.recorded import figures

MOST_OVER_OPTIMUM = 1.3
SEEDS = 25
# problem: (rmse, the points on each level of the long run that gives the true variances and bias)
CASES = {
    "asian": (0.015, [2**13] * 4 + [2**10] * 4 + [2**7] * 4),
    "euler call": (0.015, [2**17] * 3 + [2**14] * 2),
    "parametric integral": (5e-5, [2**12] * 6),
    "elliptic": (2.5e-4, [2**14] * 4 + [2**10] * 6),
    "sign change": (6e-4, [2**10] * 18),
    "ridge johnson": (0.01, [2**17]),
    "logistic": (2e-4, [2**10] * 11),
    "nested risk": (0.003, [2**15] * 6 + [2**11] * 5),
    "euler digital": (0.0015, [2**18] * 3 + [2**16] * 2),
    "lookback": (0.15, [2**14] * 4 + [2**11] * 4 + [2**8] * 3 + [2**5] * 3),
}


def run(problem, sampler, seed, **tables):
    return run_in_memory(load_study(problem.study(sampler, **tables)), problem.simulation, seed)[0]


def optimum(problem, rmse, points):
    """The least (sum of sqrt(V C))^2 / (rmse^2 - bias^2) over the finest level, and that level."""
    study = problem.study(method={"allocation": "fixed", "points": points})
    study["sampler"]["padding"] = True
    levels = run_in_memory(load_study(study), problem.simulation, 0)[0].statistics.levels
    bias = np.cumsum([level.correction.mean[0] for level in levels]) - problem.exact
    work = np.cumsum([np.sqrt(level.correction.variance[0] * level.cost) for level in levels]) ** 2
    cost = np.where(np.abs(bias) < rmse, work / (rmse**2 - bias**2), np.inf)
    return cost.min(), int(cost.argmin())


def main():
    print(
        f"| Problem | rmse | Cost over the optimum (median of {SEEDS}) | Finest level | Optimal |"
    )
    print("|---|---|---|---|---|")
    plain = {"method": {"estimator": "plain"}}
    for name, (rmse, points) in CASES.items():
        least, best_level = optimum(BY_NAME[name], rmse, points)
        runs = [
            run(BY_NAME[name], "iid", seed, tolerance={"rmse": rmse}, **plain)
            for seed in range(SEEDS)
        ]
        ratio = np.median([step.statistics.spent for step in runs]) / least
        finest = np.median([step.statistics.levels[-1].level for step in runs])
        print(f"| {name} | {rmse:g} | {ratio:.2f} | {finest:.0f} | {best_level} |", flush=True)
        figures.at_most(f"{name}: cost over the optimum", ratio, MOST_OVER_OPTIMUM, noise=0.2)
    return figures.exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
