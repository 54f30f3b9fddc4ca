import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile

from ddn_apps.layers import kernels
from tests.tiny import TINY

LINKED = ("configs", "data", "layers")


def build(root, source, **environment):
    """From the sdist of a copy, so that nothing is left in the checkout."""
    for name in ("ddn_apps", *LINKED):
        skipped = shutil.ignore_patterns("*.so", "*.pyd")
        shutil.copytree(root / name, source / name, symlinks=True, ignore=skipped)
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(root / name, source)
    command = [sys.executable, "-m", "build", "--no-isolation", source]
    subprocess.run(command, env=os.environ | environment, check=True)
    return next((source / "dist").glob("*.whl"))


def install(wheel, home):
    venv.create(home)
    options = ["install", "--no-deps", "--no-index", wheel]
    subprocess.run([sys.executable, "-m", "pip", "--python", home, *options], check=True)
    # Borrow the dependencies. The editable install of the checkout does not come with them.
    (packages,) = home.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return home / "bin"


def test_the_wheel_holds_every_file_and_trains_on_the_kernels(tmp_path, pytestconfig):
    root, empty = pytestconfig.rootpath, tmp_path / "empty"
    wheel = build(root, tmp_path / "source")
    expected = {
        f"ddn_apps/{path.relative_to(root).as_posix().removeprefix('ddn_apps/')}"
        for folder in ("ddn_apps", *LINKED)
        for path in (root / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    with zipfile.ZipFile(wheel) as archive:
        files = {name for name in archive.namelist() if not name.endswith("/")}
    assert {name for name in files if ".dist-info/" not in name} == expected

    empty.mkdir()
    command = [install(wheel, tmp_path / "venv") / "ddn-apps", "train", *TINY["clouds"]]
    said = subprocess.check_output(command, cwd=empty, stderr=subprocess.STDOUT, text=True)
    assert kernels.describe() in " ".join(said.split())
    (summary,) = empty.glob("runs/*/summary.json")
    assert json.loads(summary.read_text())["test/samples"] == 23


def test_without_a_compiler_the_layers_install_and_say_so(tmp_path, pytestconfig):
    wheel = build(pytestconfig.rootpath, tmp_path / "source", CC="absent", CXX="absent")
    script = (
        "import torch; from ddn_apps.layers import kernels, optimal_transport; "
        "assert optimal_transport(torch.rand(3, 4)).converged; print(kernels.describe())"
    )
    python = install(wheel, tmp_path / "venv") / "python"
    assert "C++ compiler" in subprocess.check_output(
        [python, "-c", script], cwd=tmp_path, text=True
    )
