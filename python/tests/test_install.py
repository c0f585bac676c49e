"""Installing, in new virtual environments outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest
import torch
from manual import ROOT, blocks

pytestmark = pytest.mark.install

SOURCES = ["cmake", "csrc", "include", "python"]
FILES = ["CMakeLists.txt", "LICENSE", "README.md", "pyproject.toml", ".gitignore"]
# What a new user runs first.
TRAIN = (
    "\n".join(blocks("README.md", "python"))
    + """
import sys
assert cacute._core.__file__.startswith(sys.prefix)
assert (model(x) - y).square().mean() < 0.05 * y.var()
"""
)
# What would lead an installer to the environment of the tests.
INHERITED = ("CACUTE_TORCH_DIR", "CONDA_PREFIX", "PYTHONPATH", "VIRTUAL_ENV")


def run(command, folder):
    """Runs a shell command, and returns its status and all that it printed."""
    variables = {name: value for name, value in os.environ.items() if name not in INHERITED}
    variables |= {
        # With these, ccache knows the sources again in the installers' temporary folders.
        "TMPDIR": str(folder),
        "CCACHE_BASEDIR": str(folder),
        "UV_CACHE_DIR": str(folder / "uv-cache"),
        "UV_OVERRIDE": str(folder / "override.txt"),
        "PATH": f"{folder / 'bin'}:{os.environ['PATH']}",
    }
    result = subprocess.run(
        command, shell=True, cwd=folder, env=variables, capture_output=True, text=True
    )
    return result.returncode, result.stdout + result.stderr


def call(command, folder):
    status, output = run(command, folder)
    assert status == 0, output


def site_of(folder):
    return next(folder.glob(".venv/lib/*/site-packages"))


@pytest.fixture
def place(tmp_path):
    """A folder with a repository of the present files in `origin`, and an empty `.venv`."""
    origin = tmp_path / "origin"
    for name in SOURCES:
        shutil.copytree(ROOT / name, origin / name)
    for name in FILES:
        shutil.copy(ROOT / name, origin)
    identity = "-c user.name=test -c user.email=test@localhost"
    call(
        f"cd origin && git init && git add . && git {identity} commit --no-gpg-sign -m Files",
        tmp_path,
    )
    venv.create(tmp_path / ".venv", with_pip=True, symlinks=True)
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/uv").symlink_to(pytest.importorskip("uv").find_uv_bin())
    # uv does not see a borrowed torch as installed, and would download one.
    (tmp_path / "override.txt").write_text("torch; sys_platform == 'none'")
    (tmp_path / "train.py").write_text(TRAIN)
    return tmp_path


@pytest.fixture
def place_with_torch(place):
    """It borrows the tests' torch, which saves gigabytes, but not a cacute that lies beside it."""
    borrowed = place / "borrowed"
    borrowed.mkdir()
    for entry in Path(torch.__file__).parents[1].iterdir():
        if "cacute" not in entry.name:
            (borrowed / entry.name).symlink_to(entry)
    (site_of(place) / "torch.pth").write_text(str(borrowed))
    return place


@pytest.mark.parametrize("line", blocks("docs/installing.md", "sh")[0].splitlines())
def test_the_manuals_lines_install(line, place_with_torch):
    call(f". .venv/bin/activate && cd origin && {line}", place_with_torch)
    with (place_with_torch / "origin/python/cacute/__init__.py").open("a") as source:
        source.write("edited = True\n")
    call(".venv/bin/python train.py", place_with_torch)
    status, _ = run(".venv/bin/python -c 'from cacute import edited'", place_with_torch)
    assert (status == 0) == (" -e " in line)


def test_installs_from_a_git_url(place_with_torch):
    call(".venv/bin/pip install git+file://$PWD/origin", place_with_torch)
    call(".venv/bin/python train.py", place_with_torch)


@pytest.mark.parametrize(
    ("is_in_environment", "install"),
    [
        (True, ".venv/bin/pip install ./origin"),
        (True, ".venv/bin/pip install build && .venv/bin/python -m build origin"),
        (True, "uv pip install ./origin"),
        (True, "mv .venv named && uv pip install --python named ./origin"),
        (True, "mv .venv active && VIRTUAL_ENV=$PWD/active uv pip install -e ./origin"),
        (False, "PYTHONPATH=apart .venv/bin/pip install ./origin"),
        (False, "CACUTE_TORCH_DIR=apart/torch .venv/bin/pip install ./origin"),
    ],
)
def test_build_takes_the_users_torch(is_in_environment, install, place):
    """That torch is too old, so the build names it and ends before it compiles."""
    package = (site_of(place) if is_in_environment else place / "apart") / "torch"
    package.mkdir(parents=True)
    (package / "__init__.py").touch()
    (package / "version.py").write_text("__version__ = '2.5.1+cpu'\n")
    # So that nothing but the build would be fetched.
    project = place / "origin/pyproject.toml"
    project.write_text(re.sub(r"^dependencies = .*", "", project.read_text(), flags=re.MULTILINE))
    status, output = run(install, place)
    assert status != 0
    assert "needs torch 2.6 or later, and found 2.5.1+cpu" in " ".join(output.split())


def test_another_torch_gives_the_cure():
    program = "import torch; torch.__version__ = '2.0.1'; import cacute"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "ImportError: cacute was built for torch" in result.stderr
    assert "but torch 2.0.1 is installed" in result.stderr
    assert f"CACUTE_TORCH_DIR={torch.__path__[0]} pip install --force-reinstall" in result.stderr


@pytest.mark.parametrize(
    ("extensions", "message"),
    [
        ([], "has no extension"),
        (["2_10_0", "2_9_1"], "built for torch 2.9.1, 2.10.0, but torch 2.7.0+cpu is installed"),
        (["2_7_0"], "another build of torch 2.7.0"),
    ],
)
def test_a_wheel_that_lacks_this_torch_says_what_it_has(extensions, message, tmp_path):
    shutil.copytree(ROOT / "python/cacute", tmp_path / "cacute")
    for release in extensions:
        (tmp_path / f"cacute/_core_{release}.so").write_text("no library")
    program = "import torch; torch.__version__ = '2.7.0+cpu'; import cacute"
    result = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert message in result.stderr
    assert "pip install --force-reinstall" in result.stderr
