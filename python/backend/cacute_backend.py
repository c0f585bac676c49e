"""scikit-build-core's backend, made to build against the user's torch.

Listing torch in pyproject.toml would build against the newest release, so it is asked for only
where none is installed.
"""

import os
import sys

from locate_torch import locate_torch
from scikit_build_core import build
from scikit_build_core.build import (
    build_editable,
    build_sdist,
    build_wheel,
    get_requires_for_build_sdist,
    prepare_metadata_for_build_editable,
    prepare_metadata_for_build_wheel,
)

__all__ = [
    "build_editable",
    "build_sdist",
    "build_wheel",
    "get_requires_for_build_editable",
    "get_requires_for_build_sdist",
    "get_requires_for_build_wheel",
    "prepare_metadata_for_build_editable",
    "prepare_metadata_for_build_wheel",
]

Settings = dict[str, str | list[str]] | None

# Each hook runs in a process of its own, and CMake reads this.
_TORCH = locate_torch()
if _TORCH:
    os.environ["CACUTE_TORCH_DIR"] = str(_TORCH)


def _missing_torch() -> list[str]:
    if _TORCH:
        return []
    print(
        "warning: no torch is installed, so cacute is built for the newest. For another, install "
        "it first, or name its folder in CACUTE_TORCH_DIR.",
        file=sys.stderr,
    )
    return ["torch"]


def get_requires_for_build_wheel(config_settings: Settings = None) -> list[str]:
    return build.get_requires_for_build_wheel(config_settings) + _missing_torch()


def get_requires_for_build_editable(config_settings: Settings = None) -> list[str]:
    return build.get_requires_for_build_editable(config_settings) + _missing_torch()
