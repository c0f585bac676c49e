"""`ZeroRedundancyOptimizer`, which gives each rank's optimizer only some of the parameters."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist

from cacute._batches import Batches
from cacute._distributed.adapters.sharded import Sharded
from cacute._distributed.shards import Shard, Sharding
from cacute._torch_private import (
    is_under_join,
    sync_zero_parameters,
    tree_map_only,
)
from cacute._types import Groups, State, StateLayout, parameters_in


class _ForeignShard(Shard):
    """Another rank's parameter. Its replicated state is followed here, as it bears on all steps."""

    def __init__(self, parameter: torch.Tensor, states: State) -> None:
        super().__init__(parameter)
        self._states = states

    def part(self) -> torch.Tensor:
        part = self.parameter.new_empty(0)
        if self.parameter.grad is not None:
            part.grad = torch.empty_like(part)
        return part

    def borrow_state(self, state: State, layout: StateLayout) -> dict[str, Any]:
        return super().borrow_state(self._states, layout)

    def return_state(self, state: State, entry: dict[str, Any], layout: StateLayout) -> None:
        super().return_state(self._states, entry, layout)


class ZeRO(Sharded):
    """For a `ZeroRedundancyOptimizer`. It gives the wrapper `eval` and `train` too.

    Args:
        wrapper: The `ZeroRedundancyOptimizer`, whose `optim` is the optimizer.

    Example::

        from torch.distributed.optim import ZeroRedundancyOptimizer

        zero = ZeroRedundancyOptimizer(model.parameters(), cacute.CaCuSOAP)
        zero.optim.use_adapter(cacute.distributed.ZeRO(zero))
    """

    _wrapper_name = "ZeroRedundancyOptimizer"

    def __init__(self, wrapper: Any) -> None:
        from torch.distributed.optim import ZeroRedundancyOptimizer  # Slow to import.

        if not isinstance(wrapper, ZeroRedundancyOptimizer):
            raise TypeError(f"ZeRO takes a ZeroRedundancyOptimizer, got {type(wrapper).__name__}")
        self.wrapper = weakref.ref(wrapper)
        self._wrapper = weakref.proxy(wrapper)
        self._foreign_states: State = {}
        self._was_loaded = False
        wrapper.register_load_state_dict_post_hook(lambda _: self.note_load())

    def note_load(self) -> None:
        self._was_loaded = True

    def trained(self, groups: Groups) -> list[torch.Tensor]:
        """Those of all ranks. This rank's part of another rank's parameter is empty."""
        return parameters_in(self._wrapper.param_groups)

    def survey(self, groups: Groups) -> None:
        super().survey(groups)
        own = set(parameters_in(groups))
        if not own <= set(self.parameters):
            raise ValueError(f"{self.member.name}: it is not that wrapper's optimizer")
        shards = [
            [Shard(p) if p in own else _ForeignShard(p, self._foreign_states) for p in g["params"]]
            for g in self._wrapper.param_groups
        ]
        self._sharding = Sharding(shards, self._wrapper.process_group)

    def step(self, groups: Groups, state: State, batches: Batches) -> Any:
        if self._was_loaded:
            self._share_loaded_state(groups, state)
        return super().step(groups, state, batches)

    def set_mode(self, groups: Groups, state: State, is_eval: bool) -> None:
        self.switch(groups, state, is_eval)
        # Each rank sends its own parameters to the others, as the wrapper does after a step.
        with torch.no_grad():
            sync_zero_parameters(self._wrapper)

    def _step_on_parts(self, groups: Groups, state: State, loss: float | None) -> None:
        with self._gradients_of_joined_rank():
            super()._step_on_parts(groups, state, loss)

    @contextmanager
    def _gradients_of_joined_rank(self) -> Iterator[None]:
        """Under `Join`, a rank that has run out of batches steps on, perhaps with no gradients.
        All ranks must step the same parameters, so a missing gradient then counts as zero."""
        is_joinable = is_under_join(self._wrapper)
        missing = [p for p in self.parameters if is_joinable and p.requires_grad and p.grad is None]
        for parameter in missing:
            parameter.grad = torch.zeros_like(parameter)
        try:
            yield
        finally:
            for parameter in missing:
                parameter.grad = None

    def _share_loaded_state(self, groups: Groups, own_state: State) -> None:
        """A load gives each rank the states of its own parameters alone."""
        parameters, replicated = self.parameters, self._layout(groups).replicated
        own = {
            position: {k: v for k, v in own_state[p].items() if k in replicated}
            for position, p in enumerate(parameters)
            if p in own_state
        }
        gathered: list[Any] = [None] * self._wrapper.world_size
        own = tree_map_only(torch.Tensor, torch.Tensor.cpu, own)
        dist.all_gather_object(gathered, own, group=self._wrapper.process_group)
        self._foreign_states.clear()
        for entries in gathered:
            self._foreign_states.update({parameters[k]: entry for k, entry in entries.items()})
        self._was_loaded = False
