"""Which stages of the checks a change touches."""

import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
ALL = "lint library program python examples install docs wheels sanitize cuda libcxx tidy"

pytestmark = pytest.mark.skipif(not (ROOT / ".ci").exists(), reason="an sdist has no .ci")


@pytest.mark.parametrize(
    ("files", "stages"),
    [
        ([], "lint"),
        (["docs/choosing.md"], "lint python docs"),
        (["python/cacute/_saved.py"], "lint python docs"),
        (["csrc/search/line.cpp"], "lint library program python libcxx tidy"),
        (
            ["tests/search/cubic_model_test.cpp", "README.md"],
            "lint library python install docs tidy",
        ),
        (["csrc/CMakeLists.txt"], ALL),
        (["a file that no rule names"], ALL),
    ],
)
def test_stages_for(files, stages):
    assert subprocess.check_output([ROOT / ".ci/stages-for", *files], text=True).strip() == stages


@pytest.mark.parametrize("command", [[".ci/run", "lnit"], ["scripts/test", "--only", "lnit"]])
def test_an_unknown_name_is_refused_with_the_known_ones(command):
    outcome = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert outcome.returncode == 2
    assert "'lnit' is not one of" in outcome.stderr
    assert "library program python" in outcome.stderr
