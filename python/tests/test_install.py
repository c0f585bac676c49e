"""The README's install line, in new virtual environments outside the checkout."""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[2]
SOURCES = ["cmake", "csrc", "include", "python"]
FILES = ["CMakeLists.txt", "LICENSE", "README.md", "pyproject.toml", ".gitignore"]
TRAIN = """
import cacute, sys, torch
assert cacute.__file__.startswith(sys.prefix)
x = torch.zeros(2, requires_grad=True)
cacute.CaCuLBFGS([x]).step(lambda: (x - 3).square().sum())
assert torch.allclose(x, torch.tensor(3.0))
"""


def call(*command, folder):
    # With this, ccache knows the sources again in pip's temporary folders.
    environment = os.environ | {"TMPDIR": str(folder), "CCACHE_BASEDIR": str(folder)}
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def new_environment(folder):
    """Its torch is the one that runs these tests, which saves a download of several gigabytes."""
    venv.create(folder / "venv", with_pip=True)
    site = next((folder / "venv").glob("lib/*/site-packages"))
    (site / "torch.pth").write_text(str(Path(torch.__file__).parents[1]))
    return folder / "venv/bin/python"


@pytest.fixture
def origin(tmp_path):
    origin = tmp_path / "origin"
    for name in SOURCES:
        shutil.copytree(ROOT / name, origin / name)
    for name in FILES:
        shutil.copy(ROOT / name, origin)
    call("git", "init", folder=origin)
    call("git", "add", ".", folder=origin)
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    call("git", *identity, "commit", "--no-gpg-sign", "-m", "The present files", folder=origin)
    return origin


def test_installs_from_a_git_url(origin, tmp_path):
    python = new_environment(tmp_path)
    call(python, "-m", "pip", "install", f"git+file://{origin}", folder=tmp_path)
    call(python, "-c", TRAIN, folder=tmp_path)


def test_sdist_gives_a_wheel_that_installs(origin, tmp_path):
    python = new_environment(tmp_path)
    call(sys.executable, "-m", "build", "--sdist", "--outdir", tmp_path, origin, folder=tmp_path)
    sdist = next(tmp_path.glob("*.tar.gz"))
    call(python, "-m", "pip", "wheel", "--no-deps", "--no-cache-dir", sdist, folder=tmp_path)
    call(python, "-m", "pip", "install", next(tmp_path.glob("*.whl")), folder=tmp_path)
    call(python, "-c", TRAIN, folder=tmp_path)


def test_another_torch_gives_the_cure():
    program = "import torch; torch.__version__ = '2.0.1'; import cacute"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "ImportError: cacute was built for torch" in result.stderr
    assert "but torch 2.0.1 is installed" in result.stderr
    assert "pip install --force-reinstall" in result.stderr
