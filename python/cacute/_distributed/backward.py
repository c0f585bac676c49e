"""How the core runs `backward` under a wrapper, which reduces gradients only within that call.

The core calls the closures, by the same rules as in one process. These classes are its
`ReducingWrapper`.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial

import torch
from torch.nn.parallel import DistributedDataParallel

from cacute import _core
from cacute._distributed import replicas
from cacute._distributed.dtensors import is_dtensor, local_part
from cacute._torch_private import after_ddp_forward


class Backward:
    """Its hooks last until it is closed."""

    def __init__(self) -> None:
        self._hooks = ExitStack()
        self._has_run = False

    def watch(self, leaves: Sequence[torch.Tensor], receive: Callable[[int], None]) -> None:
        def on_delivery(place: int, leaf: torch.Tensor) -> None:
            self._has_run = True
            # FSDP adds to the local tensor, and the core looks for changes in the DTensor.
            if leaf.grad is not None and _core.is_leftover(leaf.grad):
                torch.autograd.graph.increment_version(leaf.grad)
            receive(place)

        for place, leaf in enumerate(leaves):
            if leaf.requires_grad:
                hook = leaf.register_post_accumulate_grad_hook(partial(on_delivery, place))
                self._hooks.enter_context(hook)

    def run(self, loss: torch.Tensor) -> None:
        loss.backward()

    def finish(self, loss: torch.Tensor | None) -> torch.Tensor | None:
        return loss

    def close(self) -> None:
        self._hooks.close()


class DdpBackward(Backward):
    """Leaves the mean gradient over the ranks, and returns their mean loss."""

    def __init__(
        self, wrappers: Sequence[DistributedDataParallel], parameters: list[torch.Tensor]
    ) -> None:
        super().__init__()
        self._parameters, self._group = parameters, wrappers[0].process_group
        self._is_readied = dict.fromkeys(wrappers, False)
        self.went_past_ddp = False
        for wrapper in wrappers:
            tell = partial(self._is_readied.__setitem__, wrapper)
            self._hooks.enter_context(after_ddp_forward(wrapper, tell))

    def finish(self, loss: torch.Tensor | None) -> torch.Tensor | None:
        parameters, group = self._parameters, self._group
        # The closure may have called the module inside, or run under `no_sync`.
        self.went_past_ddp = not (self._has_run and all(self._is_readied.values()))
        if self.went_past_ddp:
            replicas.average_gradients(parameters, group)
        if loss is None:
            return None
        return torch.full_like(loss, replicas.mean_over_ranks(loss.item(), parameters[0], group))


def mark_leftovers(parameters: Sequence[torch.Tensor]) -> None:
    """Stamps the gradients as a step does, so that the next can tell them from the user's."""
    for parameter in parameters:
        if parameter.grad is not None:
            _core.mark_leftover(parameter.grad)
            _core.mark_leftover(local_part(parameter.grad))


def show_local_changes(parameters: Sequence[torch.Tensor]) -> None:
    """Marks the DTensors whose local tensor FSDP has added to since `mark_leftovers`."""
    for parameter in parameters:
        gradient = parameter.grad
        if (
            gradient is not None
            and is_dtensor(gradient)
            and not _core.is_leftover(local_part(gradient))
        ):
            torch.autograd.graph.increment_version(gradient)
