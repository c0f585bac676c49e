"""Closures whose gradients a wrapper must reduce, which it does only in `backward`."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch

from cacute import _core
from cacute._batches import Batches, Closure
from cacute._distributed.dtensors import local_part


def _is_leftover(gradient: torch.Tensor) -> bool:
    # FSDP adds to the local tensor, and everything else to the DTensor.
    return _core.is_leftover(gradient) and _core.is_leftover(local_part(gradient))


def mark_leftovers(parameters: Sequence[torch.Tensor]) -> None:
    for parameter in parameters:
        if parameter.grad is not None:
            _core.mark_leftover(parameter.grad)
            _core.mark_leftover(local_part(parameter.grad))


@torch.enable_grad()
def call_with_backward(
    closure: Closure, parameters: Sequence[torch.Tensor], share: float = 1
) -> Any:
    """Calls the closure, and `backward` on `share` times its loss unless it has done that."""
    reached: list[torch.Tensor] = []
    with ExitStack() as hooks:
        for parameter in parameters:
            if parameter.requires_grad:
                hooks.enter_context(parameter.register_post_accumulate_grad_hook(reached.append))
        loss = closure()
    if reached and share != 1:
        raise ValueError(
            "cacute: under this wrapper, the closures of a Batches must return their loss, and "
            "not call backward"
        )
    if not reached and isinstance(loss, torch.Tensor) and loss.requires_grad:
        for parameter in parameters:
            if parameter.grad is not None and _is_leftover(parameter.grad):
                parameter.grad = None
        (loss * share).backward()
    return loss.detach() if isinstance(loss, torch.Tensor) else loss


def evaluate_once(batches: Batches, parameters: Sequence[torch.Tensor], keeps: bool) -> Any:
    """Leaves the gradient of the batches in `.grad`, and returns this rank's loss or None."""
    earlier = {} if keeps else {p: p.grad for p in parameters if p.grad is not None}
    for parameter in earlier:
        parameter.grad = None
    total = sum(weight for _, weight in batches.terms)
    terms = [(closure, weight / total) for closure, weight in batches.terms]
    try:
        losses = [call_with_backward(closure, parameters, share) for closure, share in terms]
    finally:
        # A trainer's closure may do nothing, after a `backward` of the trainer's own.
        if all(parameter.grad is None for parameter in parameters):
            for parameter in list(earlier):
                parameter.grad = earlier.pop(parameter)
    if any(not _is_leftover(one) and local_part(one).any() for one in earlier.values()):
        warnings.warn(
            "cacute: step discards the gradients that were accumulated before its closure ran. To "
            "add to them, set keep_gradients. If they are not wanted, call zero_grad().",
            stacklevel=2,
        )
    if any(loss is None for loss in losses):
        return None
    return sum(loss * share for loss, (_, share) in zip(losses, terms, strict=True))
