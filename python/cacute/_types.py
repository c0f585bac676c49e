"""The forms in which `torch.optim` keeps an optimizer's parameters and state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

Groups = list[dict[str, Any]]
Entry = dict[str, Any]
"""One parameter's state."""
State = dict[torch.Tensor, Entry]

LAYERS_KEY = "layers"
"""In the state of a vector of DeepSpeed's: the state of each layer that is not split as it is."""


class StateLayout(NamedTuple):
    """The names in a parameter's state under a mini-batch method, as the core declares them."""

    split: list[str]
    """Tensors of which a rank has the entries for its own part of the parameter."""
    replicated: list[str]
    """Numbers and tensors that every rank has whole."""
    spread: dict[str, Callable[[torch.Tensor, Sequence[int]], int]]
    """Vectors of which each rank that shares the parameter has a run. The function gives the whole
    length, for a part of a parameter and its whole shape."""


def parameters_in(groups: Groups) -> list[torch.Tensor]:
    return [parameter for group in groups for parameter in group["params"]]
