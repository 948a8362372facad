"""A spread of studies whose results are recorded, so that no change alters one unnoticed.

After a deliberate change of a method, `python tests/pinned.py` records them again.
"""

import json
import sys
from pathlib import Path

from synthetic import study

RECORD = Path(__file__).with_name("pinned.json")
RMSE, BOUND = {"tolerance": {"rmse": 0.01}}, {"tolerance": {"absolute": 0.03}}
PLAIN = {"method": {"estimator": "plain"}}
STD = {"derived": {"s": {"statistic": "std"}, "p": {"statistic": "exceedance", "threshold": 1}}}


def method(allocation, **more):
    return {"method": {"allocation": allocation, **more}}


def bundled(entry, rmse, **tables):
    return {"model": {"entry": entry}, "tolerance": {"rmse": rmse}, **PLAIN, **tables}


STUDIES = {
    **{
        f"auto {kind}": study(sampler=kind, **RMSE)
        for kind in ("sobol", "lattice", "halton", "ipl", "iid")
    },
    **{
        f"{name} by default": {
            "model": {"entry": f"validation.solvers:{name}"},
            "tolerance": {"rmse": 4e-3},
        }
        for name in ("Bracket", "Gentle")
    },
    "bound": study(**BOUND),
    "relative": study(parameters={"offset": 2}, tolerance={"relative": 0.01, "theta": 0.6}),
    "budget": study(budget={"cost": 3e4}),
    "budget too small": study(budget={"cost": 1e4}, tolerance={"rmse": 1e-4}),
    "levels run out": study(levels={"max": 3}, **RMSE),
    "giles": study(sampler="iid", **method("formula"), **RMSE),
    "robbe": study(sampler="lattice", **method("formula"), **BOUND),
    "greedy": study(**method("greedy"), **RMSE),
    "greedy bayesian": study(**method("greedy", error="bayesian"), **RMSE),
    "auto bayesian": study(sampler="lattice", method={"error": "bayesian"}, **RMSE),
    "apriori": study(**method("apriori"), levels={"finest": 3}),
    "fixed": study(**method("fixed", points=[256, 32, 8]), levels={"coarsest": 1}),
    "dropped levels": study("HarmfulCoarse", levels={"coarsest": "auto"}, **RMSE),
    "several outputs": study("UnlikeOrders", parameters={"others": 20}, tolerance={"rmse": 0.1}),
    "level-free output": study("WithLevelFreeOutput", **RMSE),
    "field": study("Field", tolerance={"rmse": 0.005, "norm": "l2"}),
    "derived": study(**STD, **RMSE),
    "jumps": study("RareJumps", **RMSE),
    "own numbers": {"model": {"entry": "synthetic:OwnNumbers"}, "tolerance": {"rmse": 0.03}}
    | PLAIN,
    "asian": bundled("asian-option", 0.02),
    "elliptic": bundled("elliptic-1d", 1e-3, sampler={"kind": "iid"}),
}


def results_of(name):
    from support import steps

    return [
        {
            "status": step.decision.status,
            "points": [list(each) for each in step.statistics.points.items()],
            "cost": step.statistics.spent,
            "estimate": step.assessment.estimate[[0, -1]].tolist(),
            "error": step.assessment.error[[0, -1]].tolist(),
        }
        for step in steps(STUDIES[name], (1, 2))
    ]


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(results_of(name))}" for name in STUDIES]
    Path(sys.argv[1] if sys.argv[1:] else RECORD).write_text("{\n" + ",\n".join(lines) + "\n}\n")
