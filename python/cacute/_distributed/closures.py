"""Closures whose gradients a wrapper must reduce, which it does only in `backward`."""

import math
import warnings
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch

from cacute import _core
from cacute._batches import Batches, Closure
from cacute._distributed import ddp, replicas
from cacute._distributed.dtensors import local_part
from cacute._distributed.wrapping import Wrapping


def _is_leftover(gradient: torch.Tensor) -> bool:
    # FSDP adds to the local tensor, and everything else to the DTensor.
    return _core.is_leftover(gradient) and _core.is_leftover(local_part(gradient))


def mark_leftovers(parameters: Sequence[torch.Tensor]) -> None:
    for parameter in parameters:
        if parameter.grad is not None:
            _core.mark_leftover(parameter.grad)
            _core.mark_leftover(local_part(parameter.grad))


@torch.enable_grad()
def _call(closure: Closure, parameters: Sequence[torch.Tensor], share: float) -> tuple[Any, bool]:
    """Calls the closure, and `backward` on `share` times its loss unless it made gradients itself.

    Returns the loss, and whether a `backward` has reached the parameters.
    """
    earlier = weakref.WeakValueDictionary({id(p): p.grad for p in parameters if p.grad is not None})
    reached: list[torch.Tensor] = []
    with ExitStack() as hooks:
        for parameter in parameters:
            if parameter.requires_grad:
                hooks.enter_context(parameter.register_post_accumulate_grad_hook(reached.append))
        loss = closure()
        if reached or any(
            p.grad is not None and p.grad is not earlier.get(id(p)) for p in parameters
        ):
            if share != 1:
                raise ValueError(
                    "cacute: under this wrapper, the closures of a Batches must return their loss, "
                    "and not call backward"
                )
        else:
            for parameter in parameters:
                if parameter.grad is not None and _is_leftover(parameter.grad):
                    parameter.grad = None
            if isinstance(loss, torch.Tensor) and loss.requires_grad:
                (loss * share).backward()
    return loss.detach() if isinstance(loss, torch.Tensor) else loss, bool(reached)


class ReducedByDdp:
    """A closure that leaves the mean gradient over the ranks, and returns their mean loss."""

    def __init__(self, closure: Closure, wrapping: Wrapping) -> None:
        self._closure, self._wrapping = closure, wrapping
        self.went_past_ddp = False

    def __call__(self) -> Any:
        parameters, group = self._wrapping.parameters, self._wrapping.process_group
        has_synced = [ddp.watch_for_sync(wrapper) for wrapper in self._wrapping.wrappers]
        loss, ran_backward = _call(self._closure, parameters, 1)
        # It may have called the module inside, or run under `no_sync`.
        self.went_past_ddp = not (ran_backward and all(test() for test in has_synced))
        if self.went_past_ddp:
            replicas.average_gradients(parameters, group)
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            return loss
        return torch.full_like(loss, replicas.mean_over_ranks(loss.item(), parameters[0], group))


def evaluate_once(batches: Batches, parameters: Sequence[torch.Tensor], keeps: bool) -> Any:
    """Leaves the gradient of the batches in `.grad`, and returns this rank's loss or None."""
    if not all(0 < weight < math.inf for _, weight in batches.terms):
        raise ValueError("cacute: the weight of a batch must be in (0, inf)")
    earlier: dict[torch.Tensor, torch.Tensor] = {}
    for parameter in [] if keeps else parameters:
        if parameter.grad is not None and not _is_leftover(parameter.grad):
            earlier[parameter] = parameter.grad
        parameter.grad = None
    total = sum(weight for _, weight in batches.terms)
    terms = [(closure, weight / total) for closure, weight in batches.terms]
    try:
        losses = [_call(closure, parameters, share)[0] for closure, share in terms]
    finally:
        # A trainer's closure may do nothing, after a `backward` of the trainer's own.
        if all(parameter.grad is None for parameter in parameters):
            for parameter in list(earlier):
                parameter.grad = earlier.pop(parameter)
    if any(local_part(one).any() for one in earlier.values()):
        warnings.warn(
            "cacute: step discards the gradients that were accumulated before its closure ran. To "
            "add to them, set keep_gradients. If they are not wanted, call zero_grad().",
            stacklevel=2,
        )
    if any(loss is None for loss in losses):
        return None
    if all(parameter.grad is None for parameter in parameters):
        raise ValueError(
            "cacute: the closure made no gradients; return the loss without detach(), item() or a "
            "no-grad guard"
        )
    return sum(loss * share for loss, (_, share) in zip(losses, terms, strict=True))
