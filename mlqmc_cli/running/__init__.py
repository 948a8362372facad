"""Joins a study, its model, a planner, workers and the store into a run."""
