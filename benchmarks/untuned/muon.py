"""`torch.optim.Muon` beside AdamW, with the parameters split as its authors advise."""

from typing import Any

import torch
from torch import Tensor, nn


class MuonBesideAdamW:
    """Embeddings, the output layer and vectors go to AdamW. Muon's update is scaled to AdamW's
    size, so that one rate serves both (arXiv:2502.16982)."""

    def __init__(self, model: nn.Module, lr: float, weight_decay: float) -> None:
        modules = list(model.modules())
        layers: list[Any] = [one for one in modules if isinstance(one, nn.Linear | nn.Conv2d)]
        hidden: set[Tensor] = {layer.weight for layer in layers[:-1]}
        for module in modules:
            if isinstance(module, nn.RNNBase | nn.MultiheadAttention):
                hidden.update(one for one in module.parameters() if one.ndim == 2)
        trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        self._model = model
        # Muon takes only matrices, so a convolution's filters become rows.
        self._matrices = {one: one.detach().view(len(one), -1) for one in trained if one in hidden}
        others = [one for one in trained if one not in hidden]
        self._parts: list[torch.optim.Optimizer] = []
        if self._matrices:
            matrices = list(self._matrices.values())
            self._parts.append(
                torch.optim.Muon(matrices, lr, weight_decay, adjust_lr_fn="match_rms_adamw")
            )
        if others:
            self._parts.append(torch.optim.AdamW(others, lr, weight_decay=weight_decay, fused=True))
        self.param_groups = [group for part in self._parts for group in part.param_groups]

    def zero_grad(self) -> None:
        self._model.zero_grad()

    def step(self) -> None:
        for weight, matrix in self._matrices.items():
            matrix.grad = None if weight.grad is None else weight.grad.reshape_as(matrix)
        for part in self._parts:
            part.step()
