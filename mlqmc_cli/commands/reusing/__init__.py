"""The study's `reuse`: finished evaluations from run files and tables."""
