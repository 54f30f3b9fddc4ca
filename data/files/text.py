"""The one place where a user's file becomes bytes, and bytes become text."""

import codecs
from pathlib import Path

from ddn_apps.errors import UserError

MAX_FILE_BYTES = 2**31

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


def read_bytes(path: Path) -> bytes:
    """The content of a file that exists, is readable and is within the size limit."""
    try:
        if (size := path.stat().st_size) > MAX_FILE_BYTES:
            raise UserError(f"{path}: has {size:,} bytes; the limit is {MAX_FILE_BYTES:,}")
        return path.read_bytes()
    except OSError as error:
        raise UserError(f"{path}: cannot be read: {error.strerror or error}") from error


def read_text(path: Path) -> str:
    """The text of a file in any common encoding, with every line ending as `\\n`."""
    return decode(read_bytes(path), path)


def decode(content: bytes, path: Path) -> str:
    """As `read_text`, for bytes already read from `path`."""
    encoding = _unicode_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise UserError(
                f"{path}: is cut off or damaged: byte {error.start} is not {encoding.upper()} text"
            ) from error
        # Code pages agree on digits and punctuation, so the choice cannot change a number.
        text = content.decode("cp1252", errors="replace")
    # Joined files carry a mark in the middle too, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\x1a", "")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise UserError(f"{path}: holds binary data where text was expected")
    return text


def is_unicode(content: bytes) -> bool:
    """If not, `decode` has to guess the code page, and may get letters wrong."""
    return bool(_unicode_encoding(content)) or content.decode(errors="replace").encode() == content


def _unicode_encoding(content: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes of wide ASCII characters."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    if b"\0" in start:
        for encoding in _MARKS.values():
            text = start.decode(encoding, errors="replace")
            if "\0" not in text and 2 * sum(map(str.isascii, text)) > len(text):
                return encoding
    return None
