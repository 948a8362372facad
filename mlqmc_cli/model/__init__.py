"""The model protocol, and loading any form of model behind it."""
