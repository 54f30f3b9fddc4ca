"""The commands that `cli.py` hands its arguments to."""
