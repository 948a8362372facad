"""Compares measured figures with recorded ones, so that a study fails only on a regression.

A target that was already missed when the figures were recorded is listed, and fails nothing.
With RECORD=1 in the environment, a study replaces the recorded figures by its own.
"""

import json
import os
from dataclasses import dataclass
from pathlib import Path

RECORD = Path(__file__).with_name("recorded.json")
# A shared machine's speed varies by about a fifth, on each side of a ratio.
TIMING_NOISE = 0.3


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    target: float
    sign: int  # 1 where more is better
    noise: float  # the share by which chance may move it
    slack_to_target: bool  # whether a figure may get worse as long as it meets its target

    @property
    def met(self):
        return self.sign * (self.value - self.target) >= 0

    def is_worse_than(self, recorded):
        reference = self.target if recorded is None else recorded
        if self.slack_to_target:
            reference = self.sign * min(self.sign * reference, self.sign * self.target)
        return not self.sign * (self.value - reference) >= -self.noise * abs(reference)


class Figures:
    def __init__(self, record=RECORD):
        self._record, self._all = record, []

    def at_least(self, name, value, target, noise=TIMING_NOISE, slack_to_target=False):
        """Says whether the target is met."""
        return self._add(Figure(name, float(value), target, 1, noise, slack_to_target))

    def at_most(self, name, value, target, noise=TIMING_NOISE, slack_to_target=False):
        return self._add(Figure(name, float(value), target, -1, noise, slack_to_target))

    def _add(self, figure):
        self._all.append(figure)
        return figure.met

    def exit_code(self):
        recorded = json.loads(self._record.read_text())
        if os.environ.get("RECORD") == "1":
            recorded |= {each.name: float(f"{each.value:.3g}") for each in self._all}
            self._record.write_text(json.dumps(recorded, indent=0, sort_keys=True) + "\n")
        worse = [each for each in self._all if each.is_worse_than(recorded.get(each.name))]
        unmet = [each for each in self._all if not each.met and each not in worse]
        for title, figures in (("Unmet targets", unmet), ("REGRESSIONS", worse)):
            print(f"\n{title}:" + " none." * (not figures))
            for each in figures:
                before = recorded.get(each.name, "none")
                print(f"- {each.name}: {each.value:.3g}; target {each.target:g}, recorded {before}")
        return int(bool(worse))


figures = Figures()
