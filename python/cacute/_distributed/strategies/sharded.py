"""Ranks that each step on a part of the parameters."""

from contextlib import nullcontext
from typing import Any

import torch

from cacute._batches import Batches
from cacute._distributed.shards import Sharding
from cacute._distributed.strategies.base import Strategy
from cacute._distributed.wrapping import Wrapping
from cacute._torch_private import reshard_fsdp_modules
from cacute._types import LAYERS_KEY, Groups, State, StateLayout


class Sharded(Strategy):
    """`fully_shard` and tensor parallelism."""

    def step(self, wrapping: Wrapping, groups: Groups, state: State, batches: Batches) -> Any:
        assert wrapping.sharding is not None
        with (
            self._reduced_gradients(wrapping, groups, batches) as loss,
            wrapping.zero.gradients_of_joined_rank() if wrapping.zero else nullcontext(),
        ):
            number = None if loss is None else float(loss)
            wrapping.sharding.step(self._member.core, groups, state, number)
        return loss

    def set_mode(self, wrapping: Wrapping, groups: Groups, state: State, is_eval: bool) -> None:
        self.switch(wrapping, groups, state, is_eval)
        reshard_fsdp_modules()

    def switch(self, wrapping: Wrapping, groups: Groups, state: State, is_eval: bool) -> None:
        assert wrapping.sharding is not None
        wrapping.sharding.set_mode(self._member.core, groups, state, is_eval)

    def _layout(self, groups: Groups) -> StateLayout:
        return StateLayout(**self._member.core.state_layout(groups))


class ZeroRedundancy(Sharded):
    """A rank's part of another rank's parameter is empty."""

    def step(self, wrapping: Wrapping, groups: Groups, state: State, batches: Batches) -> Any:
        assert wrapping.zero is not None
        wrapping.zero.share_loaded_state(state, lambda: self._layout(groups))
        return super().step(wrapping, groups, state, batches)

    def set_mode(self, wrapping: Wrapping, groups: Groups, state: State, is_eval: bool) -> None:
        assert wrapping.zero is not None
        self.switch(wrapping, groups, state, is_eval)
        wrapping.zero.share_parameters()


class DeepSpeed(Sharded):
    """It steps one flat vector at a time, whose layers each know of the others' sizes."""

    def step(self, wrapping: Wrapping, groups: Groups, state: State, batches: Batches) -> None:
        assert wrapping.deepspeed is not None
        for group in groups:
            for vector in group["params"]:
                sharding = wrapping.deepspeed.vectors[vector]
                self._complete(state[vector], vector, sharding, groups)
                sharding.resting = [
                    (shard.whole_shape, entry)
                    for other, own in wrapping.deepspeed.vectors.items()
                    if other is not vector and LAYERS_KEY in state.get(other, {})
                    for shard, entry in zip(own.shards, state[other][LAYERS_KEY], strict=True)
                ]
                sharding.step(self._member.core, [group], state, None)

    def set_mode(self, wrapping: Wrapping, groups: Groups, state: State, is_eval: bool) -> None:
        assert wrapping.deepspeed is not None
        with wrapping.deepspeed.changing_vectors():
            self.switch(wrapping, groups, state, is_eval)

    def switch(self, wrapping: Wrapping, groups: Groups, state: State, is_eval: bool) -> None:
        """All vectors at once, whichever DeepSpeed has put into the groups."""
        assert wrapping.deepspeed is not None
        stepped = {v: own for v, own in wrapping.deepspeed.vectors.items() if state.get(v)}
        for vector, sharding in stepped.items():
            self._complete(state[vector], vector, sharding, groups)
        layers = [shard for sharding in stepped.values() for shard in sharding.shards]
        Sharding([layers]).set_mode(self._member.core, groups[:1], state, is_eval)
        for vector in stepped:
            # That of format version 3, from which each layer has now taken its gap.
            state[vector].pop("average", None)

    def _complete(
        self, entry: dict[str, Any], vector: torch.Tensor, sharding: Sharding, groups: Groups
    ) -> None:
        """The moments stay flat, where DeepSpeed's own tools look for them."""
        if "step" not in entry or (groups[0]["averaging"] and "gap" not in entry):
            split = self._layout(groups).split
            blank = self._member.core.blank_state(vector.detach(), vector.shape)
            entry.update({k: entry.get(k, v) for k, v in blank.items() if k in ("step", *split)})
        if LAYERS_KEY not in entry:
            entry[LAYERS_KEY] = [{"step": entry["step"]} for _ in sharding.shards]
