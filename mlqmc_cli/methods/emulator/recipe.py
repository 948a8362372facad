"""What a run file keeps of a setting, so that a report can fit the same emulator again."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from mlqmc_cli.core.counts import AllowedCounts
from mlqmc_cli.methods.setting import Emulation, Setting
from mlqmc_cli.statistics.derived import Derived
from mlqmc_cli.statistics.emulator.space import InputSpace
from mlqmc_cli.statistics.goal import Goal
from mlqmc_cli.statistics.rates import Rates
from mlqmc_cli.statistics.refinement import Meshes

_OF_THE_LADDER = ("coarsest", "last", "exact_levels", "step", "pooled")


def recipe_of(setting: Setting, seed: int, are_meshes: bool) -> dict[str, Any]:
    """All that `training.fitted` reads of it."""
    meshes = setting.meshes or setting.likely_meshes
    return {key: getattr(setting, key) for key in _OF_THE_LADDER} | {
        "positions": setting.positions,
        "meshes": meshes and asdict(meshes),
        "alpha": setting.rates.alpha,
        "confidence": setting.goal.confidence,
        "derived": list(map(asdict, setting.derived)),
        "seed": seed,
        "are_meshes": are_meshes,
        "limits": setting.emulation.limits if setting.emulation else (),
    }


def setting_from(recipe: Mapping[str, Any], space: InputSpace) -> Setting:
    """One that serves to fit an emulator, and not to plan runs."""
    meshes = recipe["meshes"]
    return Setting(
        Goal(confidence=recipe["confidence"]),
        AllowedCounts(most=0),
        replications=1,
        iid=False,
        positions=tuple(recipe["positions"]),
        meshes=meshes and Meshes(**meshes | {"positions": tuple(meshes["positions"])}),
        rates=Rates(recipe["alpha"]),
        derived=tuple(Derived(**each) for each in recipe["derived"]),
        emulation=Emulation(
            space,
            recipe["seed"],
            recipe["are_meshes"],
            has_listed_levels=True,
            may_drop=False,
            limits=tuple(map(tuple, recipe.get("limits", ()))),
        ),
        **{key: recipe[key] for key in _OF_THE_LADDER},
    )
