"""The forms in which `torch.optim` keeps an optimizer's parameters and state."""

from typing import Any, NamedTuple

import torch

Groups = list[dict[str, Any]]
Entry = dict[str, Any]
"""One parameter's state."""
State = dict[torch.Tensor, Entry]

LAYERS_KEY = "layers"
"""In the state of a vector of DeepSpeed's: the replicated state of each layer in it."""


class StateLayout(NamedTuple):
    """The names in a parameter's state under a mini-batch method, as the core declares them."""

    split: list[str]
    """Tensors of which a rank has the entries for its own part of the parameter."""
    replicated: list[str]
    """Numbers and tensors that every rank has whole."""


def parameters_in(groups: Groups) -> list[torch.Tensor]:
    return [parameter for group in groups for parameter in group["params"]]
