"""Tables, plots, pages and exports. They read the run file alone, never the model."""
