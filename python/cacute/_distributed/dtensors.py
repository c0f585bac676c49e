"""Parameters that are `DTensor`s, as under `fully_shard` and tensor parallelism."""

import inspect
import math
import sys
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist

from cacute import _core
from cacute._distributed.regions import Holding, Region
from cacute._distributed.shards import Shard, Sharding
from cacute._distributed.teams import Team
from cacute._types import Groups, State, StateLayout, parameters_in


def is_dtensor(tensor: object) -> bool:
    # The module is slow to import, and no DTensor exists without it.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local_part(tensor: Any) -> torch.Tensor:
    with torch.no_grad():
        part: torch.Tensor = tensor.to_local() if is_dtensor(tensor) else tensor
    return part


def sharded_like(parameter: Any, blank: dict[str, Any], layout: StateLayout) -> dict[str, Any]:
    """Makes the blank state of this rank's part of a parameter into that of the parameter."""
    if not is_dtensor(parameter):
        return blank
    split = {k: _from_part(blank[k], parameter) for k in blank.keys() & layout.split}
    spread = {k: _spread_over(parameter, blank[k]) for k in blank.keys() & layout.spread}
    return blank | split | spread


@torch.no_grad()
def _from_part(part: torch.Tensor, parameter: Any) -> Any:
    """`from_local` would move it to the mesh's device, though FSDP may offload its shards."""
    sharded: Any = torch.empty_like(parameter, dtype=part.dtype)
    sharded.to_local().copy_(part)
    return sharded


def _splitting_dims(parameter: Any) -> list[int]:
    sizes = zip(parameter.device_mesh.shape, parameter.placements, strict=True)
    return [dim for dim, (size, own) in enumerate(sizes) if size > 1 and not own.is_replicate()]


def _placements_of_vector(parameter: Any) -> tuple[Any, ...]:
    dims, kinds = _splitting_dims(parameter), dist.tensor
    all_dims = range(parameter.device_mesh.ndim)
    return tuple(kinds.Shard(0) if dim in dims else kinds.Replicate() for dim in all_dims)


def _spread_over(parameter: Any, vector: Any) -> Any:
    """A vector of the state, in runs over the ranks that share the parameter, if there are any."""
    if not _splitting_dims(parameter) or vector.numel() == 0:
        return whole_of(vector)
    spread = _placed(vector, parameter, _placements_of_vector(parameter))
    # A run that is a view would keep the whole vector alive.
    return spread if spread is vector else spread.clone()


def whole_of(tensor: Any) -> torch.Tensor:
    """All ranks must ask for that of a DTensor."""
    if is_dtensor(tensor):
        # A copy, since the result of a collective may be a wrapper that has yet to wait.
        tensor = tensor.detach().to(tensor.device_mesh.device_type).full_tensor().clone()
    whole: torch.Tensor = tensor
    return whole


def _split_locally(whole: torch.Tensor, mesh: Any, placements: Any) -> Any:
    """Each rank keeps its part of its own copy. No rank waits, so not all need to call it."""
    distribute = dist.tensor.distribute_tensor
    if "src_data_rank" in inspect.signature(distribute).parameters:
        return distribute(whole, mesh, placements, src_data_rank=None)
    # In torch 2.6, distribute_tensor always scatters the first rank's copy.
    return dist.tensor.DTensor.from_local(whole, mesh).redistribute(mesh, placements)


def _placed(tensor: Any, parameter: Any, placements: Any) -> Any:
    mesh = parameter.device_mesh
    if not is_dtensor(tensor) or tensor.device_mesh != mesh:
        return _split_locally(whole_of(tensor), mesh, placements).to(parameter.device)
    return tensor if tensor.placements == placements else tensor.redistribute(mesh, placements)


def placed_like(parameter: Any, tensor: Any) -> Any:
    """Gradients may be partial sums, and a loaded state whole or sharded in another way."""
    return _placed(tensor, parameter, parameter.placements)


def _held_indices(parameter: Any, dim: int) -> torch.Tensor:
    """The indices along a dimension of the entries that this rank holds."""
    placements = [
        placement if getattr(placement, "dim", None) == dim else dist.tensor.Replicate()
        for placement in parameter.placements
    ]
    indices = torch.arange(parameter.shape[dim], device="cpu")
    if all(placement.is_replicate() for placement in placements):
        return indices
    line = indices.view([-1 if own == dim else 1 for own in range(parameter.dim())])
    held: torch.Tensor = _split_locally(line, parameter.device_mesh, placements).to_local()
    return held.flatten().cpu()


def _picks(shape: list[int], held: list[torch.Tensor]) -> torch.Tensor:
    stride, count = _core.sample_grid(math.prod(shape))
    places = torch.arange(count, device="cpu")
    entries, is_held = torch.zeros_like(places), torch.ones_like(places, dtype=torch.bool)
    indices = torch.unravel_index(places * stride, shape)
    for size, own, sampled in zip(shape, held, indices, strict=True):
        local = own.new_full([size], -1)
        local[own] = torch.arange(len(own), device="cpu")
        entries = entries * len(own) + local[sampled]
        is_held &= local[sampled] >= 0
    return torch.stack([places, entries])[:, is_held]


class _DTensorShard(Shard):
    parameter: Any

    def __init__(self, parameter: Any, ranks: int) -> None:
        if any(placement.is_partial() for placement in parameter.placements):
            raise ValueError("cacute: a parameter has a Partial placement; redistribute it")
        mesh, dims = parameter.device_mesh, _splitting_dims(parameter)
        super().__init__(parameter, copies=ranks / math.prod(mesh.shape[dim] for dim in dims))
        self._lent: dict[str, Any] = {}
        if dims:
            self.team = Team(tuple(map(mesh.get_group, dims)))
            splits = tuple((mesh.shape[dim], mesh.get_coordinate()[dim]) for dim in dims)
            self.holding = Holding(self._locate_part(), splits)

    def _locate_part(self) -> Region:
        shape = list(self.whole_shape)
        if local_part(self.parameter).numel() == 0:
            return Region.run(math.prod(shape), 0, 0)
        held = [_held_indices(self.parameter, dim) for dim in range(len(shape))]
        if self.parameter.is_complex():
            shape.append(2)
            held.append(torch.arange(2, device="cpu"))
        region = Region.of(shape, [indices.tolist() for indices in held])
        if region.first_entry is None:
            self.picks = _picks(shape, held)
        else:
            self.first_entry = region.first_entry
        return region

    def gather(self) -> torch.Tensor:
        return whole_of(self.parameter)

    def part(self) -> torch.Tensor:
        part: torch.Tensor = self.parameter.to_local().detach()
        if self.picks is not None:
            self.picks = self.picks.to(part.device)
        if self.parameter.grad is not None:
            gradient = placed_like(self.parameter, self.parameter.grad).to_local()
            if gradient.dtype != part.dtype and hasattr(part, "grad_dtype"):
                part.grad_dtype = gradient.dtype
            part.grad = gradient.to(getattr(part, "grad_dtype", part.dtype))
        return part

    def borrow_state(self, state: State, layout: StateLayout) -> dict[str, Any]:
        entry = super().borrow_state(state, layout)
        self._lent = {}
        for name in layout.split:
            value = entry.get(name)
            if not isinstance(value, torch.Tensor):
                continue
            if value.shape == self.parameter.shape:
                entry[name] = placed_like(self.parameter, value)
                self._lent[name] = entry[name].to_local()
            elif self.parameter.grad is not None:
                # The core sees only the parts, which may fit on some ranks.
                raise ValueError(
                    f"cacute: the state does not fit: '{name}' has shape {list(value.shape)}, and "
                    f"its parameter has {list(self.parameter.shape)}"
                )
        for name in entry.keys() & layout.spread:
            if isinstance(entry[name], torch.Tensor):
                entry[name] = _spread_over(self.parameter, entry[name])
                self._lent[name] = local_part(entry[name])
        return entry | self._lent

    def return_state(self, state: State, entry: dict[str, Any], layout: StateLayout) -> None:
        lent, self._lent = self._lent, {}
        if entry:
            held = state[self.parameter]
            for name in held.keys() - entry.keys():
                del held[name]
            for name, value in entry.items():
                if value is not lent.get(name, held.get(name)):
                    held[name] = self._whole_from(name, value, layout)
            torch.autograd.graph.increment_version(self.parameter)

    def _whole_from(self, name: str, value: Any, layout: StateLayout) -> Any:
        parameter = self.parameter
        if name in layout.split:
            return _from_part(value, parameter)
        is_spread = self.is_split and name in layout.spread
        length = layout.spread[name](parameter, self.whole_shape) if is_spread else 0
        if length == 0:
            return value
        mesh, placements = parameter.device_mesh, _placements_of_vector(parameter)
        return dist.tensor.DTensor.from_local(
            value, mesh, placements, shape=torch.Size([length]), stride=(1,)
        ).to(parameter.device)


def _groups_over(meshes: Iterable[Any]) -> list[Any]:
    """Sums over these in turn cover the widest mesh, or all ranks if it lacks some of another.

    One new group would do, but making it on some ranks alone derails the user's next `new_group`.
    """
    ranks = {mesh: frozenset(mesh.mesh.flatten().tolist()) for mesh in meshes}
    widest = max(ranks, key=lambda mesh: len(ranks[mesh]))
    members = ranks[widest]
    if len(members) == dist.get_world_size() or not all(own <= members for own in ranks.values()):
        return [None]
    return [widest.get_group(dim) for dim in range(widest.ndim)]


def dtensor_sharding(groups: Groups) -> Sharding | None:
    """None if no parameter is a DTensor. Plain ones beside them count as replicated."""
    spread: list[Any] = list(filter(is_dtensor, parameters_in(groups)))
    if not spread:
        return None
    process_groups = _groups_over({parameter.device_mesh for parameter in spread})
    ranks = math.prod(map(dist.get_world_size, process_groups))
    shards = [
        [_DTensorShard(p, ranks) if is_dtensor(p) else Shard(p, ranks) for p in group["params"]]
        for group in groups
    ]
    return Sharding(shards, *process_groups)
