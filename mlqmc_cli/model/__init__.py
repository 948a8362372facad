"""The model protocol, loading a model, and its input distributions."""
