import hashlib
import io
import shutil
import socket
import tarfile
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from ddn_apps.data import download
from ddn_apps.data.download import fetch_archive
from ddn_apps.errors import UserError

FILES = {"set/a.txt": b"first", "set/more/b.txt": b"second" * 1000}


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(files, mode="w:gz", kind=tarfile.REGTYPE):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size, member.type = len(content), kind
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


ZIP = zipped(FILES)


def visible(root):
    files = (path for path in root.rglob("[!.]*") if path.is_file())
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in files}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        if self.path not in self.server.files:
            return self.send_error(404)
        content = self.server.files[self.path]
        self.send_response(200)
        self.send_header("Content-Length", len(content))
        self.end_headers()
        self.wfile.write(content[:100] if self.path.startswith("/cut/") else content)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.requests = f"http://127.0.0.1:{server.server_port}", []
        server.files = {"/set.zip": ZIP, "/cut/set.zip": ZIP, "/page/set.zip": b"<html>"}
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    ("name", "content"),
    [("set.zip", ZIP), ("set.tgz", tarred(FILES)), ("set.tar", tarred(FILES, "w"))],
    ids=["zip", "tgz", "tar"],
)
def test_racing_callers_download_once(server, tmp_path, name, content):
    server.files[f"/{name}?download=1"] = content
    urls, md5 = [f"{server.url}/{name}?download=1"], hashlib.md5(content).hexdigest()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: fetch_archive(urls, tmp_path / "new", md5=md5), range(4)))
    assert visible(tmp_path / "new") == FILES
    assert len(server.requests) == 1


def test_mirrors_are_tried_in_turn(server, tmp_path):
    urls = [f"{server.url}{folder}/set.zip" for folder in ("/gone", "/cut", "/page", "")]
    with pytest.raises(UserError, match=r"(?s)put it in.*404.*cut off after 100.*not an archive"):
        fetch_archive(urls[:3], tmp_path, md5=None)
    assert visible(tmp_path) == {}
    fetch_archive(urls, tmp_path, md5=None)
    assert visible(tmp_path) == FILES


def test_wrong_checksum(server, tmp_path):
    with pytest.raises(UserError, match="MD5"):
        fetch_archive([f"{server.url}/set.zip"], tmp_path, md5="0" * 32)
    assert visible(tmp_path) == {}


@pytest.mark.parametrize("silent", [False, True])
def test_dead_address(tmp_path, monkeypatch, silent):
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.1)
    with socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        if silent:
            dead.listen()
        with pytest.raises(UserError, match=f"Get set.zip another way, put it in {tmp_path}"):
            fetch_archive([f"http://127.0.0.1:{dead.getsockname()[1]}/set.zip"], tmp_path, md5=None)


def test_users_archive_is_used_and_kept(server, tmp_path):
    (tmp_path / "set.zip").write_bytes(ZIP)
    fetch_archive([f"{server.url}/set.zip"], tmp_path, md5=None)
    assert visible(tmp_path) == FILES | {"set.zip": ZIP}
    assert not server.requests


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("set.zip", ZIP[:-30], "cut off"),
        ("set.zip", ZIP.replace(b"secondsecond", b"secondsecant", 1), "damaged"),
        ("set.zip", zipped({}), "no files"),
        ("set.zip", zipped(FILES | {"../../../out.txt": b""}), "outside"),
        ("set.tgz", tarred({"set/../../../../out.txt": b""}), "outside"),
        ("set.tgz", tarred({"set/link": b""}, kind=tarfile.SYMTYPE), "link"),
        ("set.tgz", tarred(FILES)[:-6], "cut off"),
        ("set.tar", tarred(FILES, "w")[:1024], "cut off"),
    ],
    ids=range(8),
)
def test_bad_archive_is_kept_and_leaves_nothing(server, tmp_path, name, content, cause):
    (tmp_path / "root").mkdir()
    (tmp_path / "root" / name).write_bytes(content)
    with pytest.raises(UserError, match=f"{name}: .*{cause}"):
        fetch_archive([f"{server.url}/{name}"], tmp_path / "root", md5=None)
    assert visible(tmp_path) == {f"root/{name}": content}


def test_fetched_again_after_a_kill_or_a_removal(server, tmp_path):
    (tmp_path / ".set.zip.partial/mirror-0/set").mkdir(parents=True)
    (tmp_path / ".set.zip.partial/mirror-0/set/stale.txt").touch()
    for _ in range(2):
        fetch_archive([f"{server.url}/set.zip"], tmp_path, md5=None)
        assert visible(tmp_path) == FILES
        shutil.rmtree(tmp_path / "set")


def test_nothing_is_overwritten(server, tmp_path):
    (tmp_path / "set").mkdir()
    (tmp_path / "set/a.txt").write_bytes(b"mine")
    fetch_archive([f"{server.url}/set.zip"], tmp_path, md5=None)
    assert visible(tmp_path) == {"set/a.txt": b"mine"}


def test_unwritable_root(server, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(UserError, match=r"cannot unpack set\.zip here"):
        fetch_archive([f"{server.url}/set.zip"], tmp_path / "file/root", md5=None)
    assert not server.requests
