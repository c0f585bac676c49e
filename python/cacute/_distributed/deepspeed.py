"""DeepSpeed's ZeRO, which shows an optimizer one flat vector of each group on each rank.

The step size needs the layers, so they are cut out of that vector again. DeepSpeed has no public
map of it, and tests/test_deepspeed.py tries the names that are used here on the real package.
"""

import inspect
import math
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
import torch.distributed as dist

from cacute._distributed.regions import Holding, Region
from cacute._distributed.shards import Shard, Sharding
from cacute._distributed.teams import Team, message_device
from cacute._types import LAYERS_KEY, State, StateLayout


@dataclass
class _Place:
    """Where this rank's run of a layer's entries lies."""

    shape: tuple[int, ...]
    first_entry: int = 0
    count: int = 0
    start_in_vector: int = 0


class _LayerShard(Shard):
    def __init__(
        self, parameter: torch.Tensor, place: _Place, index: int, vector: torch.Tensor, group: Any
    ) -> None:
        super().__init__(parameter)
        self.whole_shape = place.shape
        self.first_entry = place.first_entry
        self.team = Team((group,))
        region = Region.run(math.prod(place.shape), place.first_entry, place.count)
        self.holding = Holding(region, ((dist.get_world_size(group), dist.get_rank(group)),))
        self._run = slice(place.start_in_vector, place.start_in_vector + place.count)
        self._index = index
        self._vector = vector
        self._group = group
        self._lent: dict[str, torch.Tensor] = {}

    def gather(self) -> torch.Tensor:
        part = self._vector.detach()[self._run]
        device = message_device(self._group, self.parameter)
        whole = part.new_zeros(math.prod(self.whole_shape), device=device)
        whole.narrow(0, self.first_entry, len(part)).copy_(part)
        dist.all_reduce(whole, group=self._group)
        return whole.view(self.whole_shape)

    def part(self) -> torch.Tensor:
        part = self._vector.detach()[self._run]
        if self._vector.grad is not None:
            part.grad = self._vector.grad[self._run]
        return part

    def borrow_state(self, state: State, layout: StateLayout) -> dict[str, Any]:
        entry = state[self._vector]
        self._lent = {name: entry[name][self._run] for name in entry.keys() & layout.split}
        own: dict[str, Any] = entry[LAYERS_KEY][self._index]
        return own | self._lent

    def return_state(self, state: State, entry: dict[str, Any], layout: StateLayout) -> None:
        lent, self._lent = self._lent, {}
        for name, view in lent.items():
            if entry.get(name, view) is not view:
                view.copy_(entry[name])
        whole = state[self._vector]
        whole[LAYERS_KEY][self._index] = {k: v for k, v in entry.items() if k not in layout.split}
        whole["step"] = entry["step"]


_Vector = tuple[torch.Tensor, list[tuple[torch.Tensor, _Place]], Any]
"""A flat vector, its layers, and the ranks that share them."""


def _vectors_of_stage_3(wrapper: Any) -> Iterator[_Vector]:
    for vector, layers in zip(
        wrapper.fp32_partitioned_groups_flat, wrapper.fp16_groups, strict=True
    ):
        group = getattr(layers[0], "ds_process_group", wrapper.dp_process_group)
        places, start = [], 0
        for layer in layers:
            # Each rank has an equal share of each layer, with padding at the end.
            share = layer.partition_numel()
            first = min(dist.get_rank(group) * share, layer.ds_numel)
            count = min(share, layer.ds_numel - first)
            places.append((layer, _Place(tuple(layer.ds_shape), first, count, start)))
            start += share
        yield vector, places, group


def _place_in_partition(layer: Any) -> _Place:
    mapping = vars(layer)["_hp_mapping"]
    if mapping is None:
        return _Place(tuple(layer.shape))
    run = mapping.lp_fragment_address
    return _Place(tuple(layer.shape), run.start, run.numel, mapping.hp_fragment_address.start)


def _vectors_of(wrapper: Any) -> Iterator[_Vector]:
    if hasattr(wrapper, "fp32_partitioned_groups_flat"):
        yield from _vectors_of_stage_3(wrapper)
        return
    # Stages 1 and 2, and the wrapper for bfloat16.
    for vectors, groups in (
        ("single_partition_of_fp32_groups", "bit16_groups"),
        ("fp32_groups_flat_partition", "bf16_groups"),
    ):
        for index, vector in enumerate(getattr(wrapper, vectors, [])):
            places = [(one, _place_in_partition(one)) for one in getattr(wrapper, groups)[index]]
            yield vector, places, wrapper.real_dp_process_group[index]


class FlatVectors:
    """Those of what DeepSpeed has put around an optimizer. Without its ZeRO there are none."""

    def __init__(self, wrapper: Any) -> None:
        self._wrapper = weakref.proxy(wrapper)
        self.vectors = {vector[0]: _sharding_of(*vector) for vector in _vectors_of(wrapper)}
        """The layers of each flat vector."""

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Outside a step. The model has a copy of the vectors, which then follows them."""
        wrapper = self._wrapper
        is_stage_3 = hasattr(wrapper, "fp32_partitioned_groups_flat")
        with torch.no_grad():
            if is_stage_3:
                wrapper._partition_all_parameters()
            for vector, held in zip(self.vectors, _parts_of_model(wrapper), strict=True):
                if held is not None:
                    _take_edits(vector, held.to(vector.device))
            yield
            if is_stage_3:
                for index in range(len(self.vectors)):
                    wrapper._reassign_or_swap_out_partitioned_parameters(index)
                wrapper._post_step(set())
            else:
                wrapper.update_lp_params()


def _parts_of_model(wrapper: Any) -> list[torch.Tensor | None]:
    """The model's own entries for each vector. Those that stage 3 keeps on a disk are None."""
    if hasattr(wrapper, "fp16_partitioned_groups_flat"):
        return list(wrapper.fp16_partitioned_groups_flat)
    parts = getattr(wrapper, "parallel_partitioned_bit16_groups", None)
    by_group = zip(
        parts or wrapper.bf16_partitioned_groups, wrapper.real_dp_process_group, strict=True
    )
    return [own[dist.get_rank(group)] for own, group in by_group]


def _take_edits(vector: torch.Tensor, held: torch.Tensor) -> None:
    vector.copy_(torch.where(held == vector.to(held.dtype), vector, held))


def calling_wrappers(state: State) -> Iterator[Any]:
    """Whatever of DeepSpeed's is just now calling the optimizer of this state."""
    frame = inspect.currentframe() if "deepspeed" in sys.modules else None
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("deepspeed.runtime"):
            wrapper = frame.f_locals.get("self")
            if getattr(getattr(wrapper, "optimizer", None), "state", None) is state:
                yield wrapper
        frame = frame.f_back


class MasterWeights:
    """Without ZeRO, DeepSpeed has the optimizer step on a float32 copy of each 16-bit weight."""

    def __init__(self, wrapper: Any) -> None:
        self.copies: dict[torch.Tensor, torch.Tensor] = {}
        """The model's weight for each."""
        if hasattr(wrapper, "fp32_groups") and hasattr(wrapper, "fp16_groups"):
            masters, weights = chain(*wrapper.fp32_groups), chain(*wrapper.fp16_groups)
            self.copies = dict(zip(masters, weights, strict=True))

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Outside a step. The model's weights then follow the copies."""
        for master, held in self.copies.items():
            _take_edits(master.detach(), held.detach())
        yield
        for master, held in self.copies.items():
            held.detach().copy_(master.detach())


def _sharding_of(
    vector: torch.Tensor, layers: list[tuple[torch.Tensor, _Place]], group: Any
) -> Sharding:
    shards = [_LayerShard(*layer, index, vector, group) for index, layer in enumerate(layers)]
    return Sharding([shards], group)
