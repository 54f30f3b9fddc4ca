"""The shipped YAML files: one for each experiment, pool and matcher."""
