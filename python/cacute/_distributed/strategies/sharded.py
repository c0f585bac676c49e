"""Ranks that each step on a part of the parameters."""

from typing import Any

import torch

from cacute._batches import Batches
from cacute._distributed.shards import Sharding
from cacute._distributed.strategies.base import Member, Strategy
from cacute._distributed.wrapping import Wrapping
from cacute._types import LAYERS_KEY, Groups, State, StateLayout


class Sharded(Strategy):
    """`fully_shard` and tensor parallelism."""

    def __init__(self, member: Member) -> None:
        super().__init__(member)
        self._layout = StateLayout(**member.core.state_layout())

    def step(self, wrapping: Wrapping, groups: Groups, state: State, batches: Batches) -> Any:
        assert wrapping.sharding is not None
        with self._reduced_gradients(wrapping, groups, batches) as loss:
            number = None if loss is None else float(loss)
            wrapping.sharding.step(self._member.core, self._layout, groups, state, number)
        return loss


class ZeroRedundancy(Sharded):
    """A rank's part of another rank's parameter is empty."""

    def step(self, wrapping: Wrapping, groups: Groups, state: State, batches: Batches) -> Any:
        assert wrapping.zero is not None
        wrapping.zero.share_loaded_state(state, self._layout)
        return super().step(wrapping, groups, state, batches)


class DeepSpeed(Sharded):
    """It steps one flat vector at a time, whose layers each know of the others' sizes."""

    def step(self, wrapping: Wrapping, groups: Groups, state: State, batches: Batches) -> None:
        for group in groups:
            for vector in group["params"]:
                sharding = wrapping.flat_vectors[vector]
                self._complete(state[vector], vector, sharding)
                sharding.resting = [
                    (shard.whole_shape, entry)
                    for other, own in wrapping.flat_vectors.items()
                    if other is not vector and LAYERS_KEY in state.get(other, {})
                    for shard, entry in zip(own.shards, state[other][LAYERS_KEY], strict=True)
                ]
                sharding.step(self._member.core, self._layout, [group], state, None)

    def _complete(self, entry: dict[str, Any], vector: torch.Tensor, sharding: Sharding) -> None:
        """The moments stay flat, where DeepSpeed's own tools look for them."""
        if "step" not in entry:
            blank = self._member.core.blank_state(vector.detach(), vector.shape)
            entry.update({k: v for k, v in blank.items() if k == "step" or k in self._layout.split})
        if LAYERS_KEY not in entry:
            entry[LAYERS_KEY] = [{"step": entry["step"]} for _ in sharding.shards]
