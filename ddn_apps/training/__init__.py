"""Builds a run from its config, and looks after its folder, checkpoints and logs."""
