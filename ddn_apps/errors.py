"""The error that the command line reports without a traceback."""


class UserError(ValueError):
    """A mistake in a config, a file or a folder. The message names it and the way out."""


class Stopped(Exception):
    """A run ended early for a reason that the message gives, with this exit status."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


class Interrupted(Stopped):
    """A run saved itself and stopped on a signal, and can go on."""
