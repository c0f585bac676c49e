"""Stands for the extension that was built for the installed torch.

torch keeps no binary interface between its releases, so a wheel has an extension for each.
"""

import pkgutil
import re
import shlex
import sys
from importlib import import_module
from types import ModuleType

import torch

_PREFIX = "_core_"


def _extension() -> ModuleType:
    # After the "+" comes the accelerator, which the extension does not depend on.
    release = str(torch.__version__).partition("+")[0]
    modules = (module.name for module in pkgutil.iter_modules(sys.modules["cacute"].__path__))
    built_for = {
        name.removeprefix(_PREFIX).replace("_", "."): name
        for name in modules
        if name.startswith(_PREFIX)
    }
    rebuild = (
        "Build it from its source (a git URL, a folder or an sdist) with\n"
        f"  CACUTE_TORCH_DIR={shlex.quote(torch.__path__[0])} "
        "pip install --force-reinstall --no-deps --no-cache-dir SOURCE\n"
    )
    if not built_for:
        raise ImportError(f"This cacute has no extension, as in a source folder. {rebuild}")
    if release not in built_for:
        releases = sorted(built_for, key=lambda one: list(map(int, re.findall(r"\d+", one))))
        raise ImportError(
            f"cacute was built for torch {', '.join(releases)}, but torch {torch.__version__} is "
            f"installed. {rebuild}or change torch with\n  pip install torch=={releases[-1]}\n"
            "With uv, write `uv pip` for `pip`."
        )
    try:
        return import_module(f"cacute.{built_for[release]}")
    except ImportError as error:
        raise ImportError(
            f"cacute was built for another build of torch {release}: {error}\n{rebuild}"
        ) from error


sys.modules[__name__] = _extension()
