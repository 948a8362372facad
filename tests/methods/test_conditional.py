"""An emulator that is asked about a part of its inputs' space."""

import numpy as np
import pytest

from mlqmc_cli.core.layout import Layout
from mlqmc_cli.points.inputs import inputs_from
from mlqmc_cli.statistics.emulator.emulator import Emulator
from mlqmc_cli.statistics.emulator.questions import Questioner
from mlqmc_cli.statistics.emulator.runs import Batch, Runs
from mlqmc_cli.statistics.emulator.space import ConditionalSpace, InputSpace, normal_scores


def test_a_mean_with_the_last_input_held_fixed():
    space = InputSpace(inputs_from("normal"), 2)
    x = 1.3 * normal_scores(1, "runs", 32, 2)
    runs = Runs.of([Batch(0, 0, x, x[:, :1] ** 2 + np.sin(x[:, 1:]))])
    whole = Emulator(runs, [0], Layout((("q", ()),)), space, seed=1)
    assert Questioner(whole).means().value == pytest.approx(1, abs=0.02)
    part = whole.within(ConditionalSpace(space, np.array([0.8])))
    assert Questioner(part).means().value == pytest.approx(1 + np.sin(0.8), abs=0.02)
    assert Questioner(whole).means().value == pytest.approx(1, abs=0.02)
