import json
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile

import pytest

from tests.tiny import TINY

LINKED = ("configs", "data", "layers")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory, pytestconfig):
    """Built from the sdist of a copy, so that nothing is left in the checkout."""
    source = tmp_path_factory.mktemp("source")
    for name in ("ddn_apps", *LINKED):
        shutil.copytree(pytestconfig.rootpath / name, source / name, symlinks=True)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(pytestconfig.rootpath / name, source)
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", source], check=True)
    return next((source / "dist").glob("*.whl"))


def test_the_wheel_holds_every_file_and_only_under_our_name(wheel, pytestconfig):
    root = pytestconfig.rootpath
    expected = {
        f"ddn_apps/{path.relative_to(root).as_posix().removeprefix('ddn_apps/')}"
        for folder in ("ddn_apps", *LINKED)
        for path in (root / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected


def test_the_installed_command_trains_in_an_empty_folder(wheel, tmp_path):
    home, empty = tmp_path / "venv", tmp_path / "empty"
    venv.create(home)
    install = ["install", "--no-deps", "--no-index", wheel]
    subprocess.run([sys.executable, "-m", "pip", "--python", home, *install], check=True)
    # Borrow the dependencies. The editable install of the checkout does not come with them.
    (packages,) = home.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    empty.mkdir()
    subprocess.run([home / "bin" / "ddn-apps", "train", *TINY["clouds"]], cwd=empty, check=True)
    (summary,) = empty.glob("runs/*/summary.json")
    assert json.loads(summary.read_text())["test/samples"] == 23
