"""Splits samples into independent folds, so that a fit is never judged on its own samples."""

import numpy as np

from mlqmc_cli.arrays import Ints


def folds_of(numbers: Ints, replications: int, folds: int) -> Ints:
    """The fold of each sample with these numbers. A fold has whole replications."""
    return np.asarray((numbers % replications if replications > 1 else numbers) % folds)
