"""Commands that are printed for the user to paste."""

import re
import shlex
import sys
from collections.abc import Iterable


def as_command(words: Iterable[str]) -> str:
    """Quoted for this platform's shell. Double quotes suit both cmd and PowerShell."""
    if sys.platform != "win32":
        return shlex.join(words)
    return " ".join(
        word if re.fullmatch(r"[\w.:=+/\\-]+", word) else _quoted(word) for word in words
    )


def _quoted(word: str) -> str:
    # Windows programs halve the backslashes before a quote, the closing one included.
    doubled = re.sub(r'(\\+)(?="|$)', r"\1\1", word)
    return '"' + doubled.replace('"', '""') + '"'
