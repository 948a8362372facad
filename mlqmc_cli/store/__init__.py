"""The run file, and the journal that holds samples until they are sealed into it."""
