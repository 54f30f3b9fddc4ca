"""The error that the command line reports without a traceback."""


class UserError(ValueError):
    """A mistake in a config, a file or a folder. The message names it and the way out."""
