"""Ranks that each hold the whole model, in DDP or `replicate`."""

from contextlib import closing
from typing import Any

from cacute import _core
from cacute._batches import Batches
from cacute._distributed import ddp, replicas
from cacute._distributed.backward import DdpBackward
from cacute._distributed.strategies.base import Strategy, without
from cacute._distributed.wrapping import Wrapping
from cacute._torch_private import is_under_join
from cacute._types import Groups, State


class DataParallel(Strategy):
    """DDP reduces in an ordinary loop. Trials and curvature need the core to reduce instead."""

    _is_connected = False
    _closures_go_past_ddp = False
    _unreduced_core: _core.Core | None = None

    def step(self, wrapping: Wrapping, groups: Groups, state: State, batches: Batches) -> Any:
        member = self._member
        has_graph = not batches.terms and bool(wrapping.with_graph())
        if has_graph:
            ddp.refuse_graphs_in(wrapping.wrappers)
        has_closure_or_graph = has_graph or bool(batches.terms)
        # A rank that has joined answers DDP's messages, and would not answer the core's.
        is_joinable = any(map(is_under_join, wrapping.wrappers))
        has_ignored = any(parameter.requires_grad for parameter in wrapping.ignored)
        if has_closure_or_graph and not is_joinable and not has_ignored:
            return self._step_with_core(wrapping, groups, state, batches)
        if member.capabilities.steps_without_closure:
            with self._reduced_gradients(wrapping, groups, batches) as loss:
                self._step_on_reduced(wrapping, groups, state)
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

    def _step_on_reduced(self, wrapping: Wrapping, groups: Groups, state: State) -> None:
        member, unreduced = self._member, wrapping.unreduced
        if member.has_learned_alone:
            replicas.share_state(member.core, groups, state, wrapping.process_group, unreduced)
            member.has_learned_alone = False
        # What differs between ranks must not bear on the others' steps, so it steps on its own.
        member.core.wrapped_step(without(groups, unreduced), state, None, None)
        if any(parameter.grad is not None for parameter in unreduced):
            own_groups = without(groups, set(wrapping.parameters) - unreduced)
            self._unreduced_core = self._unreduced_core or _core.make(member.method, own_groups)
            self._unreduced_core.set_loss_scale(*member.loss_scale)
            self._unreduced_core.wrapped_step(own_groups, state, None, None)

    def _step_with_core(
        self, wrapping: Wrapping, groups: Groups, state: State, batches: Batches
    ) -> Any:
        if not self._is_connected:
            self._connect(wrapping, groups, state)
        if not self._can_leave_to_ddp(wrapping, groups, batches):
            return self._step_past_ddp(wrapping, groups, state, batches)
        with closing(DdpBackward(wrapping)) as backward:
            loss = self._member.core.step(groups, state, batches, backward)
        self._closures_go_past_ddp = backward.went_past_ddp
        return loss

    def _connect(self, wrapping: Wrapping, groups: Groups, state: State) -> None:
        frozen = {p for p in wrapping.unreduced if not p.requires_grad}
        if outside := wrapping.unreduced - frozen:
            self._member.warn_once(
                f"{len(outside)} parameter(s) lie outside the DDP model. They get the values "
                "of rank 0, and train on the mean gradient. To keep them local, give them an "
                "optimizer of their own."
            )
        self._member.connect(groups, state, wrapping.process_group, but=frozen)
        self._is_connected = True

    def _can_leave_to_ddp(self, wrapping: Wrapping, groups: Groups, batches: Batches) -> bool:
        """If a step takes one gradient, DDP can overlap its traffic with the backward pass."""
        return (
            len(batches.terms) == 1
            and self._member.shard_size is None
            and not self._closures_go_past_ddp
            and not any(parameter.requires_grad for parameter in wrapping.unreduced)
            # It learns such a graph by counting backward passes, also those that it is to ignore.
            and not any(wrapper.static_graph for wrapper in wrapping.wrappers)
            and self._member.capabilities.steps_without_closure
            and not groups[0]["stay_finite"]
        )
