"""Joins a study, its model, a method, workers and the store into each command. No printing."""
