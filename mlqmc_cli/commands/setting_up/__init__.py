"""From a study to what a run needs: its model, levels, method, identity and workers."""
