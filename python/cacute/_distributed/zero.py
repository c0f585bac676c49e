"""`ZeroRedundancyOptimizer`, which gives each rank's optimizer only some of the parameters."""

import inspect
import weakref
from typing import Any

import torch
import torch.distributed as dist

from cacute._distributed.shards import Shard, Sharding
from cacute._types import Groups, State, parameters_in


class _ForeignShard(Shard):
    """Another rank's parameter. Its numbers are followed here too, as they bear on every step."""

    def __init__(self, parameter: torch.Tensor, states: State) -> None:
        super().__init__(parameter)
        self._states = states

    def part(self) -> torch.Tensor:
        part = self.parameter.new_empty(0)
        if self.parameter.grad is not None:
            part.grad = torch.empty_like(part)
        return part

    def borrow_state(self, state: State) -> dict[str, Any]:
        return super().borrow_state(self._states)

    def return_state(self, state: State, entry: dict[str, Any]) -> None:
        super().return_state(self._states, entry)


class Zero:
    """The wrapper around an optimizer."""

    def __init__(self, wrapper: Any) -> None:
        self._wrapper = weakref.proxy(wrapper)
        self._foreign_states: State = {}
        self._was_loaded = False
        wrapper.register_load_state_dict_post_hook(lambda _: self.note_load())

    @staticmethod
    def calling() -> "Zero | None":
        """The wrapper that is making an optimizer just now, which tells it nothing of itself."""
        frame = inspect.currentframe()
        while frame is not None and frame.f_code.co_name != "_init_local_optimizer":
            frame = frame.f_back
        if frame is None or not frame.f_globals["__name__"].startswith("torch.distributed.optim"):
            return None
        wrapper = frame.f_locals["self"]
        return Zero(wrapper) if wrapper.world_size > 1 else None

    def note_load(self) -> None:
        self._was_loaded = True

    def parameters(self) -> list[torch.Tensor]:
        return parameters_in(self._wrapper.param_groups)

    def sharding(self, own_groups: Groups) -> Sharding:
        own = set(parameters_in(own_groups))
        shards = [
            [Shard(p) if p in own else _ForeignShard(p, self._foreign_states) for p in g["params"]]
            for g in self._wrapper.param_groups
        ]
        return Sharding(shards, self._wrapper.process_group)

    def share_loaded_numbers(self, own_state: State) -> None:
        """A load gives each rank the states of its own parameters alone."""
        if not self._was_loaded:
            return
        parameters = self.parameters()
        own = {
            position: {k: v for k, v in own_state[p].items() if isinstance(v, int | float)}
            for position, p in enumerate(parameters)
            if p in own_state
        }
        gathered: list[Any] = [None] * self._wrapper.world_size
        dist.all_gather_object(gathered, own, group=self._wrapper.process_group)
        self._foreign_states.clear()
        for numbers in gathered:
            self._foreign_states.update({parameters[k]: entry for k, entry in numbers.items()})
        self._was_loaded = False
