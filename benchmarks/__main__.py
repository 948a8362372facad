"""Runs every benchmark in turn. Leave the machine to itself meanwhile."""

import sys

from validation.__main__ import run_all

NAMES = (
    *("points", "constructions", "flow_cell", "whole_runs", "overhead", "bayesian"),
    *("allocation", "reliability"),
    *(
        "dakota",
        "domain_field",
        "external",
        "memory",
        "growth",
        "parallel",
        "scaling",
        "headline",
        "release",
    ),
)

if __name__ == "__main__":
    sys.exit(run_all("benchmarks", NAMES))
