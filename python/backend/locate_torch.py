"""Finds the user's torch from inside an installer's isolated build.

A build backend is not told for which environment it builds. But the installer is its parent
process, so that one's command line and variables lead there.
"""

import os
import subprocess
import sys
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

_PRINT_FOLDER = (
    "import importlib.util, os; print(os.path.dirname(importlib.util.find_spec('torch').origin))"
)


@dataclass(frozen=True)
class _Installer:
    command: list[str]
    variables: dict[str, str]
    folder: Path

    def output_of(self, *command: str) -> str | None:
        """Runs a command as if it had been typed in the installer's place."""
        try:
            result = subprocess.run(
                command, env=self.variables, cwd=self.folder, capture_output=True, text=True
            )
        except OSError:
            return None
        return result.stdout.splitlines()[-1] if result.returncode == 0 else None

    def python(self) -> str | None:
        """The interpreter whose packages the user has."""
        program, *arguments = self.command
        if Path(program).name == "uv":
            return self.output_of(program, "python", "find", *_uv_request(arguments))
        return program if Path(program).name.startswith("python") else sys.executable


def _uv_request(arguments: list[str]) -> list[str]:
    """Those of uv's arguments that choose an interpreter, as `uv python find` takes them."""
    request = ["--system"] if "--system" in arguments else []
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        name, _, value = argument.partition("=")
        if name in ("--python", "-p"):
            return [*request, value or following]
    return request


def _installer() -> _Installer:
    process = Path(f"/proc/{os.getppid()}")
    try:
        command, assignments = (
            os.fsdecode((process / name).read_bytes()).rstrip("\0").split("\0")
            for name in ("cmdline", "environ")
        )
        variables = dict(assignment.partition("=")[::2] for assignment in assignments if assignment)
        return _Installer(command, variables, (process / "cwd").readlink())
    except OSError:
        # Without /proc, this undoes at least pip's isolation, which keeps the interpreter.
        isolation = ("PYTHONPATH", "PYTHONNOUSERSITE")
        variables = {name: value for name, value in os.environ.items() if name not in isolation}
        return _Installer([sys.executable], variables, Path.cwd())


def locate_torch() -> Path | None:
    """Returns the folder of the torch package, or None if the user has none."""
    installer = _installer()
    folder = os.environ.get("CACUTE_TORCH_DIR")
    # A torch in the build's own environment was put there on purpose.
    if not folder and (spec := find_spec("torch")) and spec.origin:
        folder = os.path.dirname(spec.origin)
    if not folder and (python := installer.python()):
        folder = installer.output_of(python, "-c", _PRINT_FOLDER)
    return (installer.folder / folder).resolve() if folder else None
