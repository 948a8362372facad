"""Rare events and far tails, by importance sampling. docs/rare-events.md explains each step."""
