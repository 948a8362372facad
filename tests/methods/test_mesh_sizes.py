"""`levels.size` and `levels.order`: extrapolation from three meshes, and what refuses them."""

import numpy as np
import pytest
from scipy.stats import norm, qmc
from support import solver, steps

import mlqmc_cli
from mlqmc_cli.commands.running.run import planner_inputs
from mlqmc_cli.commands.setting_up.setup import load_model, setup_for
from mlqmc_cli.core.counts import AllowedCounts
from mlqmc_cli.errors import InputError
from mlqmc_cli.methods.extrapolation import extrapolation, order_warning
from mlqmc_cli.methods.setting import Setting
from mlqmc_cli.statistics.goal import Goal
from mlqmc_cli.statistics.refinement import Meshes
from mlqmc_cli.study.loading import load_study
from validation import solvers

SIZES = np.array([1, 2 / 3, 4 / 9])
# Each solver's ratio of mesh sizes, and its formal order.
SCHEMES = {
    **dict.fromkeys(["Bracket", "Corner", "Remeshed", "Contact", "Resonance", "Rod"], (2, 2)),
    **dict.fromkeys(["Oscillator", "PointValue", "Valve", "PeakStress", "Truss"], (2, 2)),
    **dict.fromkeys(["Stiff", "AdaptiveSteps", "Upwind", "Voxels", "Cooling"], (2, 1)),
    **{"Gentle": (1.3, 1), "Plate": (1.5, 2), "ThirdMode": (1.5, 2), "Crack": (2**0.5, 1)},
}


def on_meshes(sizes, order=None, confidence=0.95, **more):
    meshes = Meshes.of(list(sizes), order)
    goal, counts = Goal(confidence=confidence), AllowedCounts(most=0)
    return Setting(goal, counts, 8, False, 0, len(sizes) - 1, meshes=meshes, **more)


def judged(setting, means, noise=1e-4):
    """The limit, its doubt and the warning, from the means of the levels in use."""
    changes = np.diff(means)[:, None]
    arguments = setting, setting.ladder[len(changes)], changes, noise * abs(changes)
    found = extrapolation(*arguments)
    return means[-1] + found.tail.item(), found.doubt[0].item(), order_warning(*arguments, "q")


def study(levels, per_level=None, **tables):
    def model(level, x, h):
        return (3 + x[:, 0]) * (1 + 0.1 * h**2 + 0.01 * h**3)

    per_level = per_level or {"h": SIZES.tolist()}
    table = {"entry": model, "dimension": 1, "per_level": per_level, "cost": [1, 4, 16]}
    return {"seed": 1, "model": table, "levels": levels, "budget": {"cost": 1000}} | tables


def setting_of(study):
    loaded = load_study(study)
    return setup_for(loaded, load_model(loaded)).setting


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("sizes", [SIZES, [1, 0.5, 0.25], [1, 0.77, 0.59], [1, 0.75, 0.5]])
def test_an_order_that_is_borne_out_gives_a_bound_within_the_index(sizes, order):
    errors = np.array(sizes) ** order * (1 + 0.03 * np.array(sizes))
    limit, bound, warning = judged(on_meshes(sizes, order), 5 - errors)
    assert abs(limit - 5) < bound < 1.25 * errors[-1]
    assert not warning
    rmse = judged(on_meshes(sizes, order, confidence=None), 5 - errors)[1]
    assert 1.96 * rmse == pytest.approx(bound, rel=1e-3)


def test_the_runs_overrule_a_wrong_order():
    right, wrong = (judged(on_meshes(SIZES, order), 5 - SIZES) for order in (1, 2))
    assert abs(wrong[0] - 5) < wrong[1] and wrong[1] > 2 * right[1]
    assert "q converges at order 1, although levels.order is 2" in wrong[2]
    assert "oscillates" in judged(on_meshes(SIZES, 2), [5.4, 4.9, 5.05])[2]
    assert not judged(on_meshes(SIZES, 2), 5 - SIZES, noise=0.2)[2]


@pytest.mark.parametrize(("order", "count"), [(2, 3), (2, 4), (3, 4)])
def test_terms_that_cancel_do_not_pass_for_a_high_order(order, count):
    sizes = 2 ** -(np.arange(count) / 2)
    limit, bound, _ = judged(on_meshes(sizes, order), 1 - 0.06 * sizes + 0.1 * sizes**2)
    assert abs(limit - 1) < bound


def test_two_meshes_and_an_order_get_at_least_roaches_bound():
    limit, bound, _ = judged(on_meshes([1, 0.5], 2), [4, 4.75])
    assert abs(limit - 5) < 0.1 and bound > 3 * 0.25


def test_skipped_levels_keep_their_sizes():
    sizes = 1.25 ** -np.arange(5)
    limit, bound, warning = judged(on_meshes(sizes, 2, step=2), 5 - sizes[::2] ** 2)
    assert abs(limit - 5) < bound < 0.5 * sizes[-1] ** 2 and not warning


def test_a_per_level_list_serves_as_likely_sizes():
    limit, doubt, _ = judged(setting_of(study({})), [14.180, 13.380, 13.037])
    assert abs(limit - 12.773) < 0.07 and 1.96 * doubt < 0.32


def test_the_bound_covers_the_solvers_with_right_wrong_and_absent_orders():
    covered = []
    for name, (ratio, order) in SCHEMES.items():
        model, sizes = getattr(solvers, name)(), ratio ** -np.arange(4.0)
        x = qmc.Sobol(model.size, seed=1).random_base2(15)
        x = norm.ppf(x) if model.inputs == "normal" else x
        means = [model.evaluate(level, x).mean() for level in range(4)]
        for given in (order, order + 1, None):
            for count in (3, 4):
                limit, bound, _ = judged(on_meshes(sizes, given), means[:count])
                covered.append(abs(limit - model.exact) < bound)
    assert np.mean(covered) >= 0.93


def test_sampling_extrapolates_from_three_meshes():
    tolerance = {"absolute": 0.04}
    tables = {"tolerance": tolerance, "levels": {"max": 2}}
    before = steps(solver("Plate") | tables, [1])[0].assessment
    tables["levels"] |= {"size": {"start": 1, "factor": 2 / 3}, "order": 2}
    after = steps(solver("Plate") | tables, [1])[0].assessment
    assert before.error > 0.04 > after.error > abs(after.estimate - solvers.Plate.exact)


def test_a_run_warns_of_an_order_that_it_contradicts(folder):
    warnings = mlqmc_cli.run(study({"size": "h", "order": 4})).warnings
    assert any("converges at order 2.1, although levels.order is 4" in each for each in warnings)


def test_a_study_without_the_keys_keeps_its_aim():
    assert "size" not in planner_inputs(load_study(study({})))
    assert "size" in planner_inputs(load_study(study({"size": "h"})))


@pytest.mark.parametrize(
    ("levels", "values", "message"),
    [
        ({"order": 2}, None, "levels.order needs it"),
        ({"size": "hh"}, None, "Did you mean 'h'"),
        ({"size": 0.5}, None, "a size for each level"),
        ({"size": [1, 0.5]}, None, "ends at level 1, but the levels go up to 2"),
        ({"size": [1, 0.5, 0.5]}, None, "must fall"),
        ({"size": [1, 0.5, 0]}, None, "positive number"),
        ({"size": "h"}, ["a.msh", "b.msh", "c.msh"], "positive number"),
        ({"size": "h"}, [8, 16, 32], r"write size = \[1, 0.5, 0.25\]"),
        ({"size": "h"}, {"start": 8, "factor": 2}, "start = 1, factor = 0.5"),
    ],
)
def test_sizes_that_cannot_serve_are_refused(levels, values, message):
    with pytest.raises(InputError, match=message):
        setting_of(study(levels, values and {"h": values}))


def test_an_order_does_not_go_with_a_given_rate():
    with pytest.raises(InputError, match="Keep one"):
        setting_of(study({"size": "h", "order": 2}, rates={"alpha": 2}))
