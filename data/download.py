"""Downloading a data set's archive once, and unpacking it whole or not at all."""

import hashlib
import http.client
import shutil
import tarfile
import urllib.request
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, cast
from urllib.parse import unquote, urlsplit

from filelock import FileLock
from rich.progress import DownloadColumn, TransferSpeedColumn

from ddn_apps.data.files.progress import progress_bar
from ddn_apps.errors import UserError

TIMEOUT_SECONDS = 10.0  # of silence from a server, not for the whole transfer


class _UnusableError(Exception):
    """Why one source of the archive failed. Another may still work."""


def fetch_archive(urls: Sequence[str], root: Path, *, md5: str | None) -> None:
    """Unpack the zip or tar archive that the mirrors `urls` serve into `root`, once.

    An archive of the same name in `root` is used instead of the network, and is left there.
    Nothing that `root` already holds is overwritten.
    """
    name = unquote(PurePosixPath(urlsplit(urls[0]).path).name)
    receipt = root / f".{name}.unpacked"
    staging = root / f".{name}.partial"
    try:
        if _is_unpacked(receipt):
            return
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / f".{name}.lock"):
            if _is_unpacked(receipt):
                return
            try:
                _publish(_obtain(urls, root / name, staging, md5), receipt)
            finally:
                shutil.rmtree(staging, ignore_errors=True)
    except OSError as error:
        raise UserError(
            f"{root}: cannot unpack {name} here: {error.strerror or error}. Set data.root to a "
            f"folder that you can write to, or unpack {urls[0]} into this one yourself."
        ) from error


def _is_unpacked(receipt: Path) -> bool:
    """Whether all that the receipt lists, the archive's top-level entries, is beside it."""
    names = receipt.read_text("utf-8").splitlines() if receipt.exists() else []
    return bool(names) and all((receipt.parent / name).exists() for name in names)


def _publish(unpacked: Path, receipt: Path) -> None:
    entries = sorted(unpacked.iterdir())
    receipt.write_text("\n".join(entry.name for entry in entries), "utf-8")
    for entry in entries:
        target = receipt.parent / entry.name
        if target.is_dir() and not any(target.iterdir()):
            target.rmdir()
        if not target.exists():
            entry.rename(target)


def _obtain(urls: Sequence[str], supplied: Path, staging: Path, md5: str | None) -> Path:
    """Unpack the user's copy, or else the first good download, to a folder inside `staging`."""
    shutil.rmtree(staging, ignore_errors=True)  # left by a process that was killed
    staging.mkdir()
    if supplied.exists():
        try:
            return _unpack(supplied, staging / "supplied", md5)
        except _UnusableError as error:
            raise UserError(
                f"{supplied}: {error}. Replace it with {urls[0]}, or move it away to download."
            ) from error
    failures = ""
    for mirror, url in enumerate(urls):
        try:
            _download(url, staging / supplied.name)
            return _unpack(staging / supplied.name, staging / f"mirror-{mirror}", md5)
        except _UnusableError as error:
            failures += f"\n  {url}: {error}"
    raise UserError(
        f"{supplied}: could not be downloaded. Get {supplied.name} another way, put it in "
        f"{supplied.parent} and run again.{failures}"
    )


def _download(url: str, archive: Path) -> None:
    request = urllib.request.Request(url, headers={"User-Agent": "ddn-apps"})
    try:
        with (
            urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS) as response,
            archive.open("wb") as file,
            progress_bar(DownloadColumn(), TransferSpeedColumn()) as bar,
        ):
            size = response.length
            task = bar.add_task(f"Downloading {archive.name}", total=size)
            while chunk := response.read(2**16):
                bar.advance(task, file.write(chunk))
            if size and file.tell() < size:
                raise _UnusableError(f"cut off after {file.tell():,} of {size:,} bytes")
    except (OSError, http.client.HTTPException) as error:
        raise _UnusableError(str(error).removeprefix("<urlopen error ").rstrip(">")) from error


def _unpack(archive: Path, folder: Path, md5: str | None) -> Path:
    if md5:
        with archive.open("rb") as file:
            digest = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
        if digest.hexdigest() != md5.lower():
            raise _UnusableError(f"its MD5 checksum is {digest.hexdigest()}, not {md5}")
    for name, content in _members(archive):
        member = PureWindowsPath(name)  # splits at both kinds of slash, and knows drives
        if member.anchor or ".." in member.parts:
            raise _UnusableError(f"its entry {name!r} would land outside the folder")
        if "__MACOSX" not in member.parts:
            target = folder.joinpath(*member.parts)
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("wb") as file:
                file.writelines(content)
    if not folder.exists():
        raise _UnusableError("it holds no files")
    return folder


def _members(archive: Path) -> Iterator[tuple[str, Iterator[bytes]]]:
    """Each regular file's name and content. Links and devices are refused."""
    # tarfile's own `data` filter is missing from the Python 3.11.2 that Debian 12 ships.
    with _damage_named():
        if archive.suffix.lower() == ".zip":
            with zipfile.ZipFile(archive) as zipped:
                for info in zipped.infolist():
                    if not info.is_dir():
                        yield info.filename, _chunks(zipped.open(info))
            return
        with tarfile.open(archive) as tar:
            for member in tar:
                if member.isfile() and (content := tar.extractfile(member)):
                    yield member.name, _chunks(content)
                elif not member.isdir():
                    raise _UnusableError(f"its entry {member.name!r} is a link or a device")
            # tarfile takes a cut between two members for the end, and skips gzip's own checksum.
            rest = b"".join(_chunks(cast(IO[bytes], tar.fileobj)))
            if not rest.endswith(bytes(tarfile.BLOCKSIZE)):
                raise EOFError("no end marker")


def _chunks(stream: IO[bytes]) -> Iterator[bytes]:
    with _damage_named():
        while chunk := stream.read(2**20):
            yield chunk


@contextmanager
def _damage_named() -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, OSError) as error:
        reason = str(error).partition("\n")[0].rstrip(":")
        raise _UnusableError(f"it is cut off, damaged or not an archive ({reason})") from error
