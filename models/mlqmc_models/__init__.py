"""Bundled models, and helpers that your own models can import."""
