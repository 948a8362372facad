"""Pictures of a run. They need no display, and ignore the user's matplotlib settings."""
