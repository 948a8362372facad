"""`mlqmc ask`, `tell` and `import`: samples that are evaluated elsewhere."""
