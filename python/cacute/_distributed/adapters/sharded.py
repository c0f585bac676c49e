"""Ranks that each step on a part of the parameters."""

from typing import Any, ClassVar

import torch.distributed as dist

from cacute._batches import Batches
from cacute._distributed.adapters.base import Adapter, Member
from cacute._distributed.dtensors import dtensor_sharding
from cacute._distributed.shards import Sharding
from cacute._torch_private import reshard_fsdp_modules
from cacute._types import Groups, State, StateLayout


class Sharded(Adapter):
    """The wrapper reduces the gradients, and the core gets this rank's parts."""

    _wrapper_name: ClassVar[str]
    _sharding: Sharding

    def attach(self, member: Member) -> None:
        if not member.capabilities.takes_shards:
            raise ValueError(
                f"{member.name} cannot work with {self._wrapper_name}: a step needs all "
                f"parameters on each rank. Give the wrapper CaCuAdamW, or write in its place\n"
                f"  optimizer = {member.name}(model.parameters())"
            )
        super().attach(member)

    def spans_world(self) -> bool:
        return self._sharding.ranks == dist.get_world_size()

    def distribute(self, groups: Groups, state: State, group: "dist.ProcessGroup | None") -> None:
        raise ValueError(
            f"{self.member.name}: the wrapper reduces these parameters; drop distribute"
        )

    def step(self, groups: Groups, state: State, batches: Batches) -> Any:
        with self._reduced_gradients(groups, batches) as loss:
            self._step_on_parts(groups, state, None if loss is None else float(loss))
        return loss

    def switch(self, groups: Groups, state: State, is_eval: bool) -> None:
        self._sharding.set_mode(self.member.core, groups, state, is_eval)

    def _step_on_parts(self, groups: Groups, state: State, loss: float | None) -> None:
        self._sharding.step(self.member.core, groups, state, loss)

    def _layout(self, groups: Groups) -> StateLayout:
        return StateLayout(**self.member.core.state_layout(groups))


class DTensors(Sharded):
    """For parameters that are `DTensor`s, as under `fully_shard` and tensor parallelism.

    It takes no arguments, since each parameter knows its mesh.

    Example::

        torch.distributed.fsdp.fully_shard(model, mesh=mesh)
        optimizer = cacute.CaCuSOAP(model.parameters())
        optimizer.use_adapter(cacute.distributed.DTensors())
    """

    _wrapper_name = "DTensor parameters"

    def survey(self, groups: Groups) -> None:
        super().survey(groups)
        sharding = dtensor_sharding(groups)
        if sharding is None:
            raise ValueError(f"{self.member.name}: none of its parameters is a DTensor")
        self._sharding = sharding

    def set_mode(self, groups: Groups, state: State, is_eval: bool) -> None:
        self.switch(groups, state, is_eval)
        reshard_fsdp_modules()
