"""Messages between the ranks that hold one copy of a parameter between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
import torch.distributed as dist


def message_device(group: "dist.ProcessGroup | None", parameter: torch.Tensor) -> torch.device:
    """NCCL takes no tensor of the host, where FSDP may keep the parameters."""
    served = [backend.partition(":")[0] for backend in dist.get_backend_config(group).split(",")]
    return parameter.device if parameter.device.type in served else torch.device(served[0])


@dataclass(frozen=True)
class Team:
    """A grid of ranks, with this rank's process group along each dimension.

    Members are numbered row by row. A group of them all would have to be made by every rank.
    """

    groups: tuple[Any, ...]

    @property
    def shape(self) -> list[int]:
        return list(map(dist.get_world_size, self.groups))

    @property
    def member(self) -> int:
        index = 0
        for group, size in zip(self.groups, self.shape, strict=True):
            index = index * size + dist.get_rank(group)
        return index

    def of_all_members(self, own: Any) -> list[Any]:
        values = [own]
        for group in reversed(self.groups):
            gathered: list[Any] = [None] * dist.get_world_size(group)
            dist.all_gather_object(gathered, values, group=group)
            values = list(chain(*gathered))
        return values

    def all_to_all(
        self, outgoing: Sequence[Sequence[torch.Tensor]], incoming: list[int], like: torch.Tensor
    ) -> list[torch.Tensor]:
        """Sends vectors to each member, and returns so many entries from each, as `like` is."""
        shape, received = self.shape, []
        for dim, group in enumerate(self.groups):
            # Along this dimension, a member's number then tells where its entries came from.
            numbers = torch.arange(math.prod(shape), device="cpu").view(shape)
            order = numbers.movedim(dim, 0).flatten().tolist()
            device = message_device(group, like)
            pieces = [piece for member in order for piece in outgoing[member]]
            message = torch.cat([like.new_empty(0), *pieces]).to(device)
            counts = [sum(piece.numel() for piece in outgoing[member]) for member in order]
            is_last = dim == len(shape) - 1
            expected = [incoming[k] for k in order] if is_last else _swapped(counts, group, device)
            answer = message.new_empty(sum(expected))
            from_each, to_each = _sums(expected, shape[dim]), _sums(counts, shape[dim])
            dist.all_to_all_single(answer, message, from_each, to_each, group=group)
            by_member = dict(zip(order, answer.to(like.device).split(expected), strict=True))
            received = [by_member[member] for member in range(len(order))]
            outgoing = [[one] for one in received]
        return received


def _swapped(counts: list[int], group: Any, device: torch.device) -> list[int]:
    sent = torch.tensor(counts, device=device)
    answer = torch.empty_like(sent)
    dist.all_to_all_single(answer, sent, group=group)
    return answer.tolist()


def _sums(counts: list[int], parts: int) -> list[int]:
    each = len(counts) // parts
    return [sum(counts[start : start + each]) for start in range(0, len(counts), each)]
