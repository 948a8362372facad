"""`mlqmc plan`: what a run would cost."""
