import subprocess
import sys

import pytest

from ddn_apps.data.files import text
from ddn_apps.data.files.text import read_text
from ddn_apps.errors import UserError

TEXT = "name: café\nseed: 1\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode(tmp_path, encoding, mark, ending):
    (tmp_path / "f").write_bytes((mark + TEXT.replace("\n", ending)).encode(encoding))
    assert read_text(tmp_path / "f") == TEXT


def test_code_page_and_ctrl_z(tmp_path):
    (tmp_path / "f").write_bytes(TEXT.encode("cp1252") + b"\x1a")
    assert read_text(tmp_path / "f") == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TEXT.encode("utf-16")[:-1], "cut off"),
        (b"1 2 3\n" + bytes(64), "binary"),
        (b"x" * 99, "limit"),
    ],
)
def test_refused(tmp_path, monkeypatch, content, cause):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 98)
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(UserError, match=f"/f: .*{cause}"):
        read_text(tmp_path / "f")


@pytest.mark.parametrize("name", ["missing", "."])
def test_unreadable(tmp_path, name):
    with pytest.raises(UserError, match="cannot be read"):
        read_text(tmp_path / name)


def test_imports_stay_light():
    program = """
import sys, ddn_apps.data.files.text
assert "numpy" not in sys.modules
import ddn_apps.data.download, ddn_apps.data.files.images, ddn_apps.data.files.pairs
assert not {"torch", "trimesh"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
