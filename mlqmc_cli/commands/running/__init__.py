"""`mlqmc run`, and the session that every command which samples works in."""
