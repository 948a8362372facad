"""Derived outputs that get samples of their own: rare events, far tails and Sobol' indices."""
