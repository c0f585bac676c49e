"""The version that CMakeLists.txt gives is the one that everything shows."""

import importlib.metadata
import re
import subprocess
from pathlib import Path

import cacute
import pytest

pytestmark = pytest.mark.program
ROOT = Path(__file__).parents[2]


def test_one_version():
    version = re.search(r"project\(cacute VERSION (\S+)", (ROOT / "CMakeLists.txt").read_text())[1]
    assert cacute.__version__ == importlib.metadata.version("cacute") == version
    assert (
        subprocess.check_output([ROOT / "build/cacute", "--version"], text=True) == f"{version}\n"
    )
    assert f'PACKAGE_VERSION "{version}"' in (ROOT / "build/cacuteConfigVersion.cmake").read_text()
    assert re.search(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1] == version
