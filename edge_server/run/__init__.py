"""The rounds of a run, and its folder, checkpoints and recordings."""
