"""An external program as a model: its input decks, its working folders and its output."""
