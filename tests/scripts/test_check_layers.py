import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts/check_layers.py"
TABLE = """
| Folder | Job | Public headers |
|---|---|---|
| `csrc/base` | Errors | `report.h` |
| `csrc/methods/paper` | The rules, on `csrc/base` | |
| `csrc/methods` | Their list | `registry.h` |
"""
SOUND_TREE = {
    "docs/architecture.md": TABLE,
    "include/cacute/report.h": "#include <vector>\n",
    "include/cacute/registry.h": "#include <cacute/report.h>\n",
    "csrc/base/errors.h": '#include <cacute/report.h>\n// #include "methods/list.h"\n',
    "csrc/methods/paper/rule.h": '#include "base/errors.h"\n',
    "csrc/methods/list.h": '#include "methods/paper/rule.h"\n',
    "tests/base/errors_test.cpp": '#include "methods/list.h"\n',
    "tests/support/helpers.h": "",
}


@pytest.fixture
def check(tmp_path):
    """Runs the script on a sound tree with these files added."""

    def run(files):
        for name, text in (SOUND_TREE | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        (tmp_path / "scripts").mkdir(exist_ok=True)
        script = shutil.copy(SCRIPT, tmp_path / "scripts")
        outcome = subprocess.run([sys.executable, script], capture_output=True, text=True)
        assert outcome.returncode == (1 if outcome.stderr else 0)
        return outcome.stderr

    return run


def test_sound_tree_passes(check):
    assert check({}) == ""


@pytest.mark.parametrize(
    ("source", "include", "header"),
    [
        ("csrc/base/errors.cpp", '"methods/paper/rule.h"', "csrc/methods/paper/rule.h"),
        ("csrc/base/errors.cpp", "<cacute/registry.h>", "include/cacute/registry.h"),
        ("csrc/base/errors.cpp", '"../../tests/support/helpers.h"', "tests/support/helpers.h"),
        ("csrc/methods/paper/rule.cpp", '"../list.h"', "csrc/methods/list.h"),
        ("include/cacute/report.h", '"registry.h"', "include/cacute/registry.h"),
    ],
)
def test_include_that_points_down_is_named(check, source, include, header):
    faults = check({source: f"\n#include {include}\n"})
    assert faults.startswith(f"{source}:2: includes {header}, which is not above it")


@pytest.mark.parametrize("source", ["csrc/base/more/new.cpp", "include/cacute/new.h"])
def test_file_outside_the_table_is_named(check, source):
    assert check({source: ""}).startswith(f"{source}: has no row")


def test_row_without_a_folder_is_named(check):
    faults = check({"docs/architecture.md": TABLE + "| `csrc/gone` | Nothing | |\n"})
    assert "lists csrc/gone, which does not exist" in faults


def test_folder_holds_twelve_units(check):
    eleven_more = {f"csrc/base/unit{n}{end}": "" for n in range(11) for end in (".h", ".cpp")}
    assert check(eleven_more) == ""
    assert check({"csrc/base/last.cpp": ""}).startswith("csrc/base: holds 13 units")


def test_tests_mirror_the_folders(check):
    faults = check({"tests/core/errors_test.cpp": ""})
    assert faults.startswith("tests/core/errors_test.cpp: its folder mirrors no folder")


@pytest.mark.parametrize(
    "code",
    [
        "tensor._version()",
        "at::_foreach_add_(a, b)",
        "tensor.unsafeGetTensorImpl()",
        "torch::autograd::impl::hooks(leaf)",
        "#include <torch/csrc/autograd/function.h>",
    ],
)
def test_private_names_of_libtorch_stay_in_their_folder(check, code):
    table = {"docs/architecture.md": TABLE + "| `csrc/libtorch` | Private names | |\n"}
    assert check(table | {"csrc/libtorch/names.h": code}) == ""
    faults = check(table | {"csrc/base/errors.cpp": code})
    assert faults.startswith("csrc/base/errors.cpp:1: uses LibTorch's private")
