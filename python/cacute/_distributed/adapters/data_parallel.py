"""Ranks that each hold the whole model, in DDP or `replicate`."""

from contextlib import closing
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from cacute import _core
from cacute._batches import Batches
from cacute._distributed import ddp, replicas
from cacute._distributed.adapters.base import without
from cacute._distributed.adapters.replicated import Replicated
from cacute._distributed.backward import DdpBackward
from cacute._torch_private import is_from_replicate, is_under_join, reduced_by_ddp
from cacute._types import Groups, State


class DDP(Replicated):
    """For a model in `DistributedDataParallel`, or under `replicate`.

    DDP reduces in an ordinary loop. For trials and curvature, the optimizer reduces in its place.

    Args:
        wrappers: Each `DistributedDataParallel` that holds parameters of the optimizer. By default,
            those that were made since cacute was imported.

    Example::

        model = torch.nn.parallel.DistributedDataParallel(model)
        optimizer = cacute.CaCuLBFGS(model.parameters())
        optimizer.use_adapter(cacute.distributed.DDP(model))
    """

    _is_connected = False
    _closures_go_past_ddp = False
    _unreduced_core: _core.Core | None = None

    def __init__(self, *wrappers: DistributedDataParallel) -> None:
        for wrapper in wrappers:
            if not isinstance(wrapper, DistributedDataParallel):
                raise TypeError(
                    f"DDP takes a DistributedDataParallel, got {type(wrapper).__name__}"
                )
        self._named = wrappers

    def survey(self, groups: Groups) -> None:
        super().survey(groups)
        self._wrappers = ddp.find(self.parameters, among=self._named or None)
        if not self._wrappers:
            raise ValueError(
                f"{self.member.name}: no DistributedDataParallel of the adapter holds any of the "
                "optimizer's parameters"
            )
        self._group: dist.ProcessGroup = self._wrappers[0].process_group
        # Those whose gradients may differ between the ranks, and those of them that DDP was told
        # to leave. The others lie outside the model.
        self._unreduced: set[torch.Tensor] = set()
        self._ignored: set[torch.Tensor] = set()
        if self._group.size() == 1:
            return
        widest = (one for one in self._wrappers if one.process_group.size() == self._group.size())
        self._unreduced = set(self.parameters).difference(*map(reduced_by_ddp, widest))
        for wrapper in self._wrappers:
            # `replicate` never shows its wrapper the modules that it ignores.
            inside = self._unreduced if is_from_replicate(wrapper.module) else wrapper.parameters()
            self._ignored |= self._unreduced.intersection(inside)

    def spans_world(self) -> bool:
        return self._group.size() == dist.get_world_size()

    def step(self, groups: Groups, state: State, batches: Batches) -> Any:
        member = self.member
        # A rank that has joined answers DDP's messages, and would not answer the core's.
        is_joinable = any(map(is_under_join, self._wrappers))
        if member.is_distributed and is_joinable:
            raise ValueError(
                f"{member.name}: after distribute, each step needs every rank, so it cannot "
                "work under Join. Give the ranks equally many batches, or drop distribute."
            )
        has_graph = not batches.terms and bool(self._with_graph())
        if has_graph:
            ddp.refuse_graphs_in(self._wrappers)
        if member.is_distributed:
            return self._step_in_core(groups, state, batches, self._wrappers)
        has_closure_or_graph = has_graph or bool(batches.terms)
        has_ignored = any(parameter.requires_grad for parameter in self._ignored)
        if has_closure_or_graph and not is_joinable and not has_ignored:
            return self._step_with_core(groups, state, batches)
        if member.capabilities.steps_without_closure:
            with self._reduced_gradients(groups, batches) as loss:
                self._step_on_reduced(groups, state)
            return loss
        if has_closure_or_graph and is_joinable:
            raise ValueError(
                f"{member.name} cannot work under Join, since each step needs every rank. Give the "
                "ranks equally many batches, or use CaCuAdamW."
            )
        if has_closure_or_graph:
            raise ValueError(
                f"{member.name}: DDP ignores some of the parameters, and a step needs the same "
                "ones on each rank. Give those an optimizer of their own, and write for it\n"
                "  optimizer.keep_local()"
            )
        # The core says what the method lacks.
        return member.core.step(groups, state, batches, None)

    def _step_on_reduced(self, groups: Groups, state: State) -> None:
        member, unreduced = self.member, self._unreduced
        if member.has_learned_alone:
            replicas.share_state(member.core, groups, state, self._group, unreduced)
            member.has_learned_alone = False
        # What differs between ranks must not bear on the others' steps, so it steps on its own.
        member.core.wrapped_step(without(groups, unreduced), state, None, None)
        if any(parameter.grad is not None for parameter in unreduced):
            own_groups = without(groups, set(self.parameters) - unreduced)
            self._unreduced_core = self._unreduced_core or _core.make(member.method, own_groups)
            self._unreduced_core.set_loss_scale(*member.loss_scale)
            self._unreduced_core.wrapped_step(own_groups, state, None, None)

    def _step_with_core(self, groups: Groups, state: State, batches: Batches) -> Any:
        if not self._is_connected:
            self._connect(groups, state)
        if not self._can_leave_to_ddp(groups, batches):
            return self._step_in_core(groups, state, batches, self._wrappers)
        with closing(DdpBackward(self._wrappers, self.parameters)) as backward:
            loss = self.member.core.step(groups, state, batches, backward)
        self._closures_go_past_ddp = backward.went_past_ddp
        return loss

    def _connect(self, groups: Groups, state: State) -> None:
        frozen = {p for p in self._unreduced if not p.requires_grad}
        if outside := self._unreduced - frozen:
            self.member.warn_once(
                f"{len(outside)} parameter(s) lie outside the DDP model. They get the values "
                "of rank 0, and train on the mean gradient. To keep them local, give them an "
                "optimizer of their own."
            )
        self.member.connect(groups, state, self._group, but=frozen)
        self._is_connected = True

    def _can_leave_to_ddp(self, groups: Groups, batches: Batches) -> bool:
        """If a step takes one gradient, DDP can overlap its traffic with the backward pass."""
        return (
            len(batches.terms) == 1
            and self.member.shard_size is None
            and not self._closures_go_past_ddp
            and not any(parameter.requires_grad for parameter in self._unreduced)
            # It learns such a graph by counting backward passes, also those that it is to ignore.
            and not any(wrapper.static_graph for wrapper in self._wrappers)
            and self.member.capabilities.steps_without_closure
            and not groups[0]["stay_finite"]
        )
