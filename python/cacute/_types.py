"""The forms in which `torch.optim` keeps an optimizer's parameters and state."""

from typing import Any

import torch

Groups = list[dict[str, Any]]
State = dict[torch.Tensor, dict[str, Any]]


def parameters_in(groups: Groups) -> list[torch.Tensor]:
    return [parameter for group in groups for parameter in group["params"]]
