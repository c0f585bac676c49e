"""Keeps ranks alike that each hold the whole model."""

from functools import partial
from typing import Any

import torch
import torch.distributed as dist

from cacute import _core
from cacute._distributed.teams import message_device
from cacute._torch_private import tree_map_only
from cacute._types import Groups, State, parameters_in


def connect(core: _core.Core, groups: Groups, process_group: "dist.ProcessGroup | None") -> None:
    """Has the core reduce over the ranks, and gives these parameters the values of rank 0."""
    all_reduce = partial(dist.all_reduce, group=process_group)
    core.distribute(groups, dist.get_rank(process_group), all_reduce)


def mean_over_ranks(
    number: float, beside: torch.Tensor, process_group: "dist.ProcessGroup | None"
) -> float:
    device = message_device(process_group, beside)
    message = torch.tensor(number, dtype=torch.float64, device=device)
    dist.all_reduce(message, group=process_group)
    return message.item() / dist.get_world_size(process_group)


@torch.no_grad()
def average_gradients(parameters: list[torch.Tensor], process_group: "dist.ProcessGroup") -> None:
    for parameter in parameters:
        has_gradient = parameter.grad is not None
        if parameter.requires_grad and mean_over_ranks(has_gradient, parameter, process_group) > 0:
            own = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            total = own.to_dense().contiguous()
            dist.all_reduce(total, group=process_group)
            parameter.grad = total / process_group.size()


def share_state(
    core: _core.Core,
    groups: Groups,
    state: State,
    process_group: "dist.ProcessGroup | None",
    but: set[torch.Tensor],
) -> None:
    """Gives all the state of rank 0. Ranks that have learned apart would step apart for ever."""
    shared = {k: p for k, p in enumerate(parameters_in(groups)) if p not in but}
    message: list[Any] = [None]
    if dist.get_rank(process_group) == 0:
        learned = core.save(groups), {k: state[p] for k, p in shared.items() if p in state}
        message = [tree_map_only(torch.Tensor, torch.Tensor.cpu, learned)]
    first = 0 if process_group is None else dist.get_global_rank(process_group, 0)
    dist.broadcast_object_list(message, first, process_group)
    whole, entries = message[0]
    loaded = core.load(groups, whole, groups, entries)
    for parameter in shared.values():
        state.pop(parameter, None)
    state.update(loaded)
