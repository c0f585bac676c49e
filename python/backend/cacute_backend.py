"""scikit-build-core's backend, which asks for torch only where none is installed.

Listing torch in pyproject.toml would build against the newest release, not the user's.
"""

from locate_torch import describe_torch
from scikit_build_core import build
from scikit_build_core.build import (
    build_sdist,
    build_wheel,
    get_requires_for_build_sdist,
    prepare_metadata_for_build_wheel,
)

__all__ = [
    "build_sdist",
    "build_wheel",
    "get_requires_for_build_sdist",
    "get_requires_for_build_wheel",
    "prepare_metadata_for_build_wheel",
]


def get_requires_for_build_wheel(
    config_settings: dict[str, str | list[str]] | None = None,
) -> list[str]:
    """Returns what building a wheel needs installed."""
    missing = [] if describe_torch() else ["torch"]
    return build.get_requires_for_build_wheel(config_settings) + missing
