"""Refuses, on import, a torch whose binary interface the extension was not built for."""

import shlex

import torch

from cacute._built_for import TORCH as BUILT_FOR

# After the "+" comes the accelerator, which the extension does not depend on.
if BUILT_FOR.partition("+")[0] != str(torch.__version__).partition("+")[0]:
    raise ImportError(
        f"cacute was built for torch {BUILT_FOR}, but torch {torch.__version__} is installed. "
        "Build it again from its source (a git URL, a folder or an sdist) with\n"
        f"  CACUTE_TORCH_DIR={shlex.quote(torch.__path__[0])} "
        "pip install --force-reinstall --no-deps --no-cache-dir SOURCE\n"
        f"or go back with\n  pip install torch=={BUILT_FOR.partition('+')[0]}\n"
        "With uv, write `uv pip` for `pip`."
    )
