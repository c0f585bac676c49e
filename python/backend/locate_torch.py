"""Finds the torch to build against: the user's own, also from pip's isolated environment.

Run as a script, it prints a CMake list of that torch's folder, version and C++ ABI.
"""

import os
import subprocess
import sys

_PROBE = """
import os, torch
print(os.path.dirname(torch.__file__), torch.__version__,
      int(torch.compiled_with_cxx11_abi()), sep=";")
"""


def describe_torch() -> str | None:
    """Returns "folder;version;abi", or None if there is no torch."""
    # pip isolates a build through these two variables, and keeps the user's interpreter.
    isolation = ("PYTHONPATH", "PYTHONNOUSERSITE")
    users = {name: value for name, value in os.environ.items() if name not in isolation}
    for environment in (dict(os.environ), users):
        probe = subprocess.run(
            [sys.executable, "-c", _PROBE], env=environment, capture_output=True, text=True
        )
        if probe.returncode == 0:
            return probe.stdout.splitlines()[-1]
    return None


if __name__ == "__main__":
    print(describe_torch() or sys.exit("cacute builds against torch: run `pip install torch`"))
