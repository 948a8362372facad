"""Unlike models on the same inputs: multilevel BLUE, and MFMC. docs/fidelities.md explains both."""
