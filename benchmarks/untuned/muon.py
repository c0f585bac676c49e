"""`torch.optim.Muon` beside AdamW, with the parameters split as its authors advise."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode


def _cpu_has_bfloat16() -> bool:
    return any(has for name, has in torch.cpu.get_capabilities().items() if name.endswith("bf16"))


class _Float32ForBfloat16(TorchFunctionMode):
    """Muon casts to bfloat16 for speed. On a CPU without it, that is many times slower."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        options = dict(kwargs or {})
        if options.get("dtype") == torch.bfloat16:
            options["dtype"] = torch.float32
        return func(*args, **options)


def _is_layer(module: nn.Module) -> bool:
    # The linear layers of transformers' GPT-2 have a class of their own.
    return (
        isinstance(module, nn.Linear | nn.Conv1d | nn.Conv2d) or type(module).__name__ == "Conv1D"
    )


def _as_matrix(tensor: Tensor) -> Tensor:
    """Muon takes only matrices, so a convolution's filters become rows."""
    is_channels_last = tensor.ndim == 4 and not tensor.is_contiguous()
    return (tensor.permute(0, 2, 3, 1) if is_channels_last else tensor).view(len(tensor), -1)


class MuonBesideAdamW:
    """Embeddings, the output layer and vectors go to AdamW. Muon's update is scaled to AdamW's
    size, so that one rate serves both (arXiv:2502.16982)."""

    def __init__(self, model: nn.Module, lr: float, weight_decay: float) -> None:
        modules = list(model.modules())
        layers: list[Any] = list(filter(_is_layer, modules))
        hidden: set[Tensor] = {layer.weight for layer in layers[:-1]}
        for module in modules:
            if isinstance(module, nn.RNNBase | nn.MultiheadAttention):
                hidden.update(one for one in module.parameters() if one.ndim == 2)
        trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        self._model = model
        has_bfloat16 = not trained[0].is_cpu or _cpu_has_bfloat16()
        self._precision = nullcontext() if has_bfloat16 else _Float32ForBfloat16()
        self._matrices = {one: _as_matrix(one.detach()) for one in trained if one in hidden}
        others = [one for one in trained if one not in hidden]
        self._parts: list[torch.optim.Optimizer] = []
        if self._matrices:
            matrices = list(self._matrices.values())
            self._parts.append(
                torch.optim.Muon(matrices, lr, weight_decay, adjust_lr_fn="match_rms_adamw")
            )
        if others:
            fused = not any(one.is_complex() for one in others)
            self._parts.append(
                torch.optim.AdamW(others, lr, weight_decay=weight_decay, fused=fused)
            )
        self.param_groups = [group for part in self._parts for group in part.param_groups]

    def zero_grad(self) -> None:
        self._model.zero_grad()

    def step(self) -> None:
        for weight, matrix in self._matrices.items():
            matrix.grad = None if weight.grad is None else _as_matrix(weight.grad)
        with self._precision:
            for part in self._parts:
                part.step()
