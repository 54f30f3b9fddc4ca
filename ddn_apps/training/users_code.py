"""Imports a class that a config names. Nothing else in a config or a checkpoint runs code."""

import logging
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TypeVar

from ddn_apps.errors import UserError

logger = logging.getLogger(__name__)

T = TypeVar("T")


def users_class(section: str, target: str, base: type[T]) -> type[T]:
    """The config may have come with someone else's run, so this says what it is about to import."""
    _announce(section, target)
    # `python train.py` finds a module in the current folder, so `ddn-apps` should too.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    with blamed_on(section, target):
        found = pkgutil.resolve_name(target)
        if not (isinstance(found, type) and issubclass(found, base)):
            name = f"{base.__module__.removesuffix('.modules.module')}.{base.__name__}"
            raise TypeError(f"it is not a subclass of {name}")
    return found


@contextmanager
def blamed_on(section: str, target: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise UserError(f"{section}.target={target}: {error}") from None


@cache
def _announce(section: str, target: str) -> None:
    logger.warning("Importing %s, which the config names as %s.target.", target, section)
