"""Gives an optimizer its adapter: the one that the user names, or the one that is found."""

from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import torch
import torch.distributed as dist

from cacute._batches import Batches
from cacute._distributed import ddp
from cacute._distributed.adapters.base import Adapter, Member
from cacute._distributed.adapters.data_parallel import DDP
from cacute._distributed.adapters.deepspeed import DeepSpeed
from cacute._distributed.adapters.replicated import Unwrapped
from cacute._distributed.adapters.sharded import DTensors
from cacute._distributed.adapters.zero import ZeRO
from cacute._distributed.copies import CopiesCheck
from cacute._distributed.dtensors import is_dtensor
from cacute._distributed.refusals import check_parameters
from cacute._torch_private import calling_zero_wrapper
from cacute._types import LAYERS_KEY, Groups, State, parameters_in


class Ranks:
    """One optimizer's part in a run of several processes."""

    def __init__(self, member: Member, groups: Groups) -> None:
        self._member = member
        # The wrapper tells the optimizer nothing of itself, but it is the one that makes it.
        zero = calling_zero_wrapper()
        self._is_settled = zero is not None and zero.world_size > 1
        """Whether the adapter stays, whatever the parameters show."""
        self._take(ZeRO(zero) if self._is_settled else Unwrapped())
        self._copies = CopiesCheck(member.name)
        self._hooks_until_step = ddp.explain_graphs(parameters_in(groups)) if _is_running() else []

    def use(self, adapter: Adapter, groups: Groups, state: State) -> None:
        name = self._member.name
        if not isinstance(adapter, Adapter):
            raise TypeError(
                f"{name}: use_adapter takes one of cacute.distributed, got {type(adapter).__name__}"
            )
        if not _is_running():
            raise RuntimeError(f"{name}: use_adapter needs torch.distributed to be initialized")
        if isinstance(adapter, DeepSpeed) and not adapter.serves(state):
            raise ValueError(f"{name}: it is not that engine's optimizer")
        adapter.attach(self._member)
        adapter.survey(groups)
        self._take(adapter)
        self._is_settled = True
        # The run may be under way.
        self.note_load(groups, state)

    def distribute(self, groups: Groups, state: State, group: "dist.ProcessGroup | None") -> None:
        self._adapter_for(groups, state).distribute(groups, state, group)

    def keep_local(self) -> None:
        self._member.may_drift = True

    def set_shard_size(self, shard_size: float) -> None:
        self._member.core.set_shard_size(shard_size)
        self._member.shard_size = shard_size

    def set_loss_scale(self, scale: torch.Tensor | None, overflows: torch.Tensor | None) -> None:
        self._member.loss_scale = scale, overflows
        self._member.core.set_loss_scale(scale, overflows)

    def note_load(self, groups: Groups, state: State) -> None:
        if isinstance(self._adapter, ZeRO):
            self._adapter.note_load()
        elif _is_running() and not self._keeps_adapter(groups):
            # DeepSpeed can be found only while it calls, and `eval` may come before a step.
            self._take_calling_deepspeed(state)

    def step(self, groups: Groups, state: State, batches: Batches) -> Any:
        while self._hooks_until_step:
            self._hooks_until_step.pop().remove()
        core = self._member.core
        must_switch = groups[0].get("averaging") and state and not core.is_in_mode(False)
        if not _is_running():
            if must_switch:
                core.set_mode(groups, state, None, False)
            return core.step(groups, state, batches, None)
        if must_switch:
            self._adapter_for(groups, state).switch(groups, state, False)
        while True:
            with suppress(ddp.WrappedMeanwhile):
                adapter = self._adapter_for(groups, state)
                with self._watching_copies():
                    return adapter.step(groups, state, batches)

    def set_mode(self, groups: Groups, state: State, is_eval: bool) -> None:
        # Under ZeRO, a rank may have no state of its own.
        if self._member.core.is_in_mode(is_eval) or not (state or isinstance(self._adapter, ZeRO)):
            return
        has_layers = any(LAYERS_KEY in entry for entry in state.values())
        if has_layers and not isinstance(self._adapter, DeepSpeed):
            raise RuntimeError(
                f"{self._member.name}: this state is of a run under DeepSpeed. Load it with the "
                "engine's load_checkpoint, or take a step first."
            )
        if _is_running():
            self._adapter_for(groups, state).set_mode(groups, state, is_eval)
        else:
            self._member.core.set_mode(groups, state, None, is_eval)

    def _watching_copies(self) -> AbstractContextManager[None]:
        member = self._member
        is_safe = member.may_drift or member.is_distributed or self._adapter.spans_world()
        if is_safe or not member.capabilities.steps_without_closure:
            return nullcontext()
        return self._copies.around_step(self._adapter.parameters)

    def _take(self, adapter: Adapter) -> None:
        adapter.attach(self._member)
        self._adapter = adapter
        self._surveyed: object = None

    def _adapter_for(self, groups: Groups, state: State) -> Adapter:
        # Models are wrapped after their optimizers are made, and trainers swap parameters.
        parameters = self._adapter.trained(groups)
        key = ddp.count_made(), len(groups), list(map(id, parameters))
        if key != self._surveyed:
            check_parameters(self._member.name, parameters, self._member.capabilities)
            if not self._keeps_adapter(groups) and not self._take_calling_deepspeed(state):
                kind = _kind_shown_by(parameters)
                if type(self._adapter) is not kind:
                    self._take(kind())
            self._adapter.survey(groups)
            self._surveyed = key
        return self._adapter

    def _keeps_adapter(self, groups: Groups) -> bool:
        return self._is_settled or (
            isinstance(self._adapter, DeepSpeed)
            and self._adapter.own_tensors().issuperset(parameters_in(groups))
        )

    def _take_calling_deepspeed(self, state: State) -> bool:
        found = DeepSpeed.calling(state) if self._member.capabilities.takes_shards else None
        if found:
            self._take(found)
        return found is not None


def _kind_shown_by(parameters: list[torch.Tensor]) -> type[DTensors | DDP | Unwrapped]:
    if any(map(is_dtensor, parameters)):
        return DTensors
    return DDP if ddp.find(parameters) else Unwrapped


def _is_running() -> bool:
    return dist.is_available() and dist.is_initialized()
