"""For tools that save a model, and tell its optimizer nothing."""

import weakref
from collections.abc import Callable
from typing import Any

import torch


def average_when_saved(model: torch.nn.Module, optimizer: Any) -> None:
    """From now on, the model's `state_dict` has the averaged weights.

    Taking it calls `optimizer.eval()`, and the next forward pass of training calls `train`. Where
    the parameters or their state are sharded, every rank must take it.

    Args:
        model: What the tool saves.
        optimizer: One with `averaging`.

    Example::

        optimizer = cacute.CaCuSOAP(model.parameters())
        cacute.average_when_saved(model, optimizer)
    """
    hooks = _Hooks(weakref.ref(optimizer))
    model.register_state_dict_pre_hook(hooks.before_saving)
    model.register_forward_pre_hook(hooks.before_forward, prepend=True)


class _Hooks:
    def __init__(self, optimizer: Callable[[], Any] | None = None) -> None:
        self._optimizer = optimizer

    def before_saving(self, *_: Any) -> None:
        if optimizer := self._optimizer and self._optimizer():
            optimizer.eval()

    def before_forward(self, model: torch.nn.Module, _: Any) -> None:
        optimizer = self._optimizer and self._optimizer()
        if optimizer and model.training and torch.is_grad_enabled():
            optimizer.train()

    def __reduce__(self) -> tuple[type["_Hooks"], tuple[()]]:
        """The optimizer has nothing to do with a copy of the model."""
        return _Hooks, ()
