"""The inputs, or groups of them, that are independent and so can have a share of the variance."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError

Groups = dict[str, list[int]]  # the coordinates of each


def independent_inputs(
    inputs: Mapping[str, Any], dimension: int, named: Mapping[str, Sequence[str]] | None = None
) -> Groups:
    """`inputs` are as a run file records them. `named` are groups to be treated as one."""
    groups = {each["name"]: list(range(*each["coordinates"])) for each in inputs["variables"]}
    if not groups and "covariance" in json.dumps(inputs["distributions"]):
        raise InputError(
            "These inputs are correlated, so no one of them has a share of the variance. Name them "
            "under [model.inputs] with their correlations, and they are treated as a group."
        )
    groups = groups or {f"x[{j}]": [j] for j in range(dimension)}
    groups = {name: own for name, own in groups.items() if own}
    members = {name: {name} for name in groups}
    for label, names in (named or {}).items():
        for name in names:
            if name not in groups:
                raise InputError(
                    f"--group {label}: no input is called '{name}'. {suggest(name, groups)}"
                )
        members = _joined(members, set(names), label)
    for first, others in inputs["correlations"].items():
        for second in filter(others.get, others):
            members = _joined(members, {each.partition("[")[0] for each in (first, second)}, None)
    return {
        label: sorted(j for name in names for j in groups[name]) for label, names in members.items()
    }


def _joined(
    members: dict[str, set[str]], names: set[str], label: str | None
) -> dict[str, set[str]]:
    """With one group, in the place of the first, for all that hold any of `names`."""
    old = [each for each, own in members.items() if own & names]
    label, union = label or "+".join(old), set().union(*(members[each] for each in old))
    if label in members and label not in old:
        raise InputError(f"--group {label}: an input or another group has this name.")
    return {
        label if each in old else each: union if each in old else own
        for each, own in members.items()
    }
