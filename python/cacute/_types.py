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
    """The names in a mini-batch method's state, as the core declares them."""

    method_numbers: list[str]
    """These belong to the whole method, and all others to each parameter."""
    split: list[str]
    """Tensors of which a rank has the entries for its own part of the parameter."""
    replicated: list[str]
    """Numbers and tensors that every rank has whole."""
    optional: list[str]
    """Those that start at zero if a state lacks them."""


def is_in_mode(state: State, is_eval: bool) -> bool:
    """A quick look, since trainers ask for train mode at every step."""
    return all(bool(entry.get("holds_average")) == is_eval for entry in state.values() if entry)


def parameters_in(groups: Groups) -> list[torch.Tensor]:
    return [parameter for group in groups for parameter in group["params"]]
