"""DeepSpeed, which steps one flat vector at a time, or float32 copies of 16-bit weights."""

from typing import Any

import torch
import torch.distributed as dist

from cacute._batches import Batches
from cacute._distributed.adapters.sharded import Sharded
from cacute._distributed.deepspeed import FlatVectors, MasterWeights, calling_wrappers
from cacute._distributed.shards import Sharding
from cacute._types import LAYERS_KEY, Groups, State


class DeepSpeed(Sharded):
    """For DeepSpeed, in any stage of its ZeRO.

    Args:
        engine: The first thing that `deepspeed.initialize` returns.

    Example::

        optimizer = cacute.CaCuSOAP(model.parameters())
        engine, *_ = deepspeed.initialize(model=model, optimizer=optimizer, config=config)
        optimizer.use_adapter(cacute.distributed.DeepSpeed(engine))
    """

    _wrapper_name = "DeepSpeed"

    def __init__(self, engine: Any) -> None:
        if not hasattr(engine, "optimizer"):
            raise TypeError(f"DeepSpeed takes its engine, got {type(engine).__name__}")
        # DeepSpeed's own optimizer lies between the engine and ours, if it has one.
        wrapper = engine.optimizer if hasattr(engine.optimizer, "optimizer") else engine
        self._state = wrapper.optimizer.state
        self._flat = FlatVectors(wrapper)
        self._masters = MasterWeights(wrapper)

    @staticmethod
    def calling(state: State) -> "DeepSpeed | None":
        """For what of DeepSpeed's is calling this state's optimizer, on tensors of its own."""
        adapters = map(DeepSpeed, calling_wrappers(state))
        return next((adapter for adapter in adapters if adapter.own_tensors()), None)

    def own_tensors(self) -> set[torch.Tensor]:
        """What DeepSpeed has the optimizer step on, in place of the model's parameters."""
        return {*self._flat.vectors, *self._masters.copies}

    def serves(self, state: State) -> bool:
        return self._state is state

    def spans_world(self) -> bool:
        # Without its ZeRO, the ranks may be the stages of a pipeline.
        return bool(self._flat.vectors) or dist.get_world_size() == 1

    def step(self, groups: Groups, state: State, batches: Batches) -> Any:
        vectors = self._flat.vectors
        if not vectors:
            return self.member.core.step(groups, state, batches, None)
        for group in groups:
            for vector in group["params"]:
                sharding = vectors[vector]
                self._complete(state[vector], vector, sharding, groups)
                # A layer's step size depends on the layers of the other vectors too.
                sharding.resting = [
                    (shard.whole_shape, entry)
                    for other, own in vectors.items()
                    if other is not vector and LAYERS_KEY in state.get(other, {})
                    for shard, entry in zip(own.shards, state[other][LAYERS_KEY], strict=True)
                ]
                sharding.step(self.member.core, [group], state, None)
        return None

    def set_mode(self, groups: Groups, state: State, is_eval: bool) -> None:
        with (self._flat if self._flat.vectors else self._masters).changing():
            self.switch(groups, state, is_eval)

    def switch(self, groups: Groups, state: State, is_eval: bool) -> None:
        """All vectors at once, whichever DeepSpeed has put into the groups."""
        if not self._flat.vectors:
            self.member.core.set_mode(groups, state, None, is_eval)
            return
        stepped = {v: own for v, own in self._flat.vectors.items() if state.get(v)}
        for vector, sharding in stepped.items():
            self._complete(state[vector], vector, sharding, groups)
        layers = [shard for sharding in stepped.values() for shard in sharding.shards]
        Sharding([layers]).set_mode(self.member.core, groups[:1], state, is_eval)
        for vector in stepped:
            # That of format version 3, from which each layer has now taken its gap.
            state[vector].pop("average", None)

    def _complete(
        self, entry: dict[str, Any], vector: torch.Tensor, sharding: Sharding, groups: Groups
    ) -> None:
        """The moments stay flat, where DeepSpeed's own tools look for them."""
        if "step" not in entry or (groups[0]["averaging"] and "gap" not in entry):
            split = self._layout(groups).split
            blank = self.member.core.blank_state(vector.detach(), vector.shape)
            entry.update({k: entry.get(k, v) for k, v in blank.items() if k in ("step", *split)})
        if LAYERS_KEY not in entry:
            entry[LAYERS_KEY] = [{"step": entry["step"]} for _ in sharding.shards]
