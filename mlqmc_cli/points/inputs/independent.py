"""The inputs, or groups of them, that are independent and so can have a share of the variance."""

from collections.abc import Mapping, Sequence

from mlqmc_cli.core.wording import suggest
from mlqmc_cli.errors import InputError
from mlqmc_cli.points.inputs import Inputs
from mlqmc_cli.points.inputs.recorded import variables_of

Groups = dict[str, list[int]]  # the coordinates of each


def independent_inputs(
    inputs: Inputs, dimension: int, named: Mapping[str, Sequence[str]] | None = None
) -> Groups:
    """`named` are groups to be treated as one. Correlated inputs always are."""
    record = variables_of(inputs)
    groups = {each["name"]: list(range(*each["coordinates"])) for each in record["variables"]}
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
    for block in inputs.correlated_blocks:
        members = _joined(members, {f"x[{j}]" for j in block}, f"x[{block.start}:{block.stop}]")
    for first, others in record["correlations"].items():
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
