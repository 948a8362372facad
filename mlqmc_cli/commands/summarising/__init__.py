"""From a run's outcome to the summary that is stored and printed."""
