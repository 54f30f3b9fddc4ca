"""The rule for whatever only watches a run: its failure is a warning, and the run goes on."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


@contextmanager
def dispensable(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a locked file, a full disk, a user's layer, a library's fault
        warn(f"could not {what}: {cause(error)}")


def cause(error: BaseException) -> str:
    return str(error).partition("\n")[0] or type(error).__name__
