"""A method's options, which the core declares and resolves."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

import torch

from cacute import _core

OptionValue = bool | int | float | str | torch.Tensor | Sequence[Any] | None
Options = dict[str, Any]

BETA_NAMES = ("beta1", "beta2")
"""Each sets one of a group's `betas`."""

EPS_KEY = "relative_eps"
"""A group's key for `eps`. An AdamW that has loaded our groups fails for want of its own, before it
can take our `lr` for a rate."""

_NONE_BY_DEFAULT = {"pretrained": bool | None} | dict.fromkeys(
    ["scale", "unit_lr", "max_rate"], float | None
)
# Keywords of `torch.optim` that trainers pass by habit. The first two change no result.
_CHOICES_OF_KERNEL = ("foreach", "fused")
_TORCH_FLAGS = ("amsgrad", "capturable", "differentiable", "maximize")


def initial_options(method: str) -> Options:
    return _core.resolved_group(method, {}, None, {})


def checked_keywords(name: str, method: str, keywords: Options) -> Options:
    """Those of a constructor, without the ones that ask for nothing."""
    known = initial_options(method)
    given = {
        EPS_KEY if key == "eps" and EPS_KEY in known else key: value
        for key, value in keywords.items()
        if key not in _CHOICES_OF_KERNEL and (key not in _TORCH_FLAGS or value)
    }
    # The core refuses these itself, and says what to write.
    refused = {*_core.BOUND_OPTIONS, *_TORCH_FLAGS, *_core.removed_options(method)}
    if unknown := sorted(
        given.keys() - {*known, *refused, *(BETA_NAMES if "betas" in known else ())}
    ):
        raise TypeError(
            f"{name}: unknown option '{unknown[0]}'; its options are {', '.join(known)}"
        )
    return given


def signature_of(method: str) -> inspect.Signature:
    """For `help` and editors."""
    options = initial_options(method)
    if "betas" in options:
        options |= dict(zip(BETA_NAMES, options["betas"], strict=True))
        options["eps"] = options.pop(EPS_KEY)
    entries = [inspect.Parameter("params", inspect.Parameter.POSITIONAL_OR_KEYWORD)]
    entries += [_signature_entry(*option) for option in options.items()]
    return inspect.Signature(sorted(entries, key=lambda entry: entry.kind))


def _signature_entry(name: str, default: Any) -> inspect.Parameter:
    parameter = inspect.Parameter
    kind = parameter.POSITIONAL_OR_KEYWORD if name in ("lr", "betas") else parameter.KEYWORD_ONLY
    if name in _NONE_BY_DEFAULT:
        return parameter(name, kind, default=None, annotation=_NONE_BY_DEFAULT[name])
    if isinstance(default, float) and math.isnan(default):
        return parameter(name, kind, annotation=float)
    annotation = tuple[float, float] if name == "betas" else type(default)
    return parameter(name, kind, default=default, annotation=annotation)
