"""Chooses how a step is taken, from how the model is wrapped."""

import warnings
from contextlib import ExitStack, suppress
from typing import Any

import torch
import torch.distributed as dist

from cacute import _core
from cacute._batches import Batches
from cacute._distributed import closures, ddp, replicas
from cacute._distributed.drift import DriftCheck
from cacute._distributed.wrapping import Wrapping, check_parameters, survey
from cacute._distributed.zero import Zero
from cacute._types import Groups, State, parameters_in


class Ranks:
    """One optimizer's part in a run of several processes."""

    def __init__(
        self, name: str, method: str, core: _core.Core, groups: Groups, is_adam: bool
    ) -> None:
        """Only the Adam methods can step on a part of the model, or without curvature."""
        self._name, self._method, self._core, self._is_adam = name, method, core, is_adam
        self._zero = Zero.calling()
        if self._zero and not is_adam:
            raise ValueError(
                f"{name} cannot work with ZeroRedundancyOptimizer: a step needs all parameters on "
                f"each rank. Give the wrapper CaCuAdamW, or write in its place\n"
                f"  optimizer = {name}(model.parameters())"
            )
        self._wrapping = Wrapping([])
        self._surveyed: object = None
        self._unreduced_core: _core.Core | None = None
        self._drift_check: DriftCheck | None = None
        self._shard_size: float | None = None
        self._is_distributed_by_user = False
        self._is_connected = False
        self._closures_go_past_ddp = False
        self._has_stepped_alone = False
        self._warned: set[str] = set()
        self.may_drift = False
        self._hooks_until_step = ddp.explain_graphs(parameters_in(groups)) if _is_running() else []

    def distribute(self, groups: Groups, state: State, group: "dist.ProcessGroup | None") -> None:
        self._survey(groups)
        if self._wrapping.sharding:
            raise ValueError(f"{self._name}: the wrapper reduces these parameters; drop distribute")
        self._connect(groups, state, group, but=set())
        self._is_distributed_by_user = True

    def set_shard_size(self, shard_size: float) -> None:
        self._core.set_shard_size(shard_size)
        self._shard_size = shard_size

    def note_load(self) -> None:
        if self._zero:
            self._zero.note_load()

    def step(self, groups: Groups, state: State, batches: Batches) -> Any:
        while self._hooks_until_step:
            self._hooks_until_step.pop().remove()
        if not _is_running():
            return self._core_step(groups, state, batches)
        while True:
            with suppress(ddp.WrappedMeanwhile):
                self._survey(groups)
                return self._wrapped_step(groups, state, batches)

    def _survey(self, groups: Groups) -> None:
        # Models are wrapped after their optimizers are made, and trainers swap parameters.
        parameters = self._zero.parameters() if self._zero else parameters_in(groups)
        key = ddp.count_made(), len(groups), list(map(id, parameters))
        if key != self._surveyed:
            check_parameters(self._name, parameters, self._is_adam)
            self._wrapping = survey(groups, self._zero, search=self._surveyed is None)
            self._surveyed = key

    def _wrapped_step(self, groups: Groups, state: State, batches: Batches) -> Any:
        wrappers = self._wrapping.wrappers
        has_graph = not batches.terms and any(map(_has_graph, self._wrapping.parameters))
        if has_graph:
            ddp.refuse_graphs_in(wrappers)
        if self._wrapping.sharding:
            return self._step_on_reduced(groups, state, batches)
        if self._is_distributed_by_user:
            return self._step_past_ddp(groups, state, batches)
        if not wrappers:
            return self._step_alone(groups, state, batches)
        if batches.terms or has_graph:
            return self._step_with_curvature(groups, state, batches)
        if self._is_adam:
            return self._step_on_reduced(groups, state, batches)
        # The core says what the method lacks.
        return self._core_step(groups, state, batches)

    def _core_step(self, groups: Groups, state: State, batches: Batches) -> Any:
        return self._core.step(groups, state, batches.terms, batches.curvature, False)

    def _step_past_ddp(self, groups: Groups, state: State, batches: Batches) -> Any:
        with ExitStack() as stack:
            stack.enter_context(ddp.stopping_at_new_wrappers(self._wrapping.parameters))
            for wrapper in self._wrapping.wrappers:
                stack.enter_context(ddp.bypassed(wrapper))
            return self._core_step(groups, state, batches)

    def _step_alone(self, groups: Groups, state: State, batches: Batches) -> Any:
        """No wrapper is known. In an ordinary loop the gradients are then the user's business."""
        check = None
        if (
            (batches.terms or not self._is_adam)
            and not self.may_drift
            and dist.get_world_size() > 1
        ):
            check = self._drift_check or DriftCheck(self._name, self._wrapping.parameters)
            self._drift_check = check
            check.before_step()
        loss = self._step_past_ddp(groups, state, batches)
        self._has_stepped_alone |= any(group["lr"] != 0 for group in groups)
        if check:
            check.after_step(self._wrapping.parameters)
        return loss

    def _step_with_curvature(self, groups: Groups, state: State, batches: Batches) -> Any:
        """Under DDP. The core reduces in its place, as trials and curvature need that too."""
        wrapping = self._wrapping
        if any(parameter.requires_grad for parameter in wrapping.ignored):
            if self._is_adam:
                return self._step_on_reduced(groups, state, batches)
            raise ValueError(
                f"{self._name}: DDP ignores some of the parameters, and a step needs the same ones "
                "on each rank. Give those an optimizer of their own, and write for it\n"
                "  optimizer.keep_local()"
            )
        if not self._is_connected:
            frozen = {p for p in wrapping.unreduced if not p.requires_grad}
            if outside := wrapping.unreduced - frozen:
                self._warn_once(
                    f"{len(outside)} parameter(s) lie outside the DDP model. They get the values "
                    "of rank 0, and train on the mean gradient. To keep them local, give them an "
                    "optimizer of their own."
                )
            self._connect(groups, state, wrapping.process_group, but=frozen)
        if not self._can_leave_to_ddp(groups, batches):
            return self._step_past_ddp(groups, state, batches)
        closure = closures.ReducedByDdp(batches.terms[0][0], wrapping)
        loss = self._core.step(groups, state, [(closure, 1.0)], None, True)
        self._closures_go_past_ddp = closure.went_past_ddp
        return loss

    def _can_leave_to_ddp(self, groups: Groups, batches: Batches) -> bool:
        """Between two measurements, DDP can overlap its traffic with the backward pass."""
        wrappers = self._wrapping.wrappers
        return (
            len(batches.terms) == 1
            and self._shard_size is None
            and not self._closures_go_past_ddp
            and not any(parameter.requires_grad for parameter in self._wrapping.unreduced)
            # It learns such a graph by counting backward passes, also those that it is to ignore.
            and not any(wrapper.static_graph for wrapper in wrappers)
            and self._core.evaluates_once(groups)
        )

    def _step_on_reduced(self, groups: Groups, state: State, batches: Batches) -> Any:
        """The wrapper reduces the gradients, and the step has no curvature."""
        if self._shard_size is not None:
            self._warn_once(
                "the wrapper ignores set_shard_size here; scale each rank's loss instead"
            )
        loss = self._make_gradients(groups, batches)
        if self._zero:
            self._zero.share_loaded_numbers(state)
        if sharding := self._wrapping.sharding:
            sharding.step(self._core, groups, state, None if loss is None else float(loss))
        else:
            self._step_after_ddp(groups, state)
        if batches.terms:
            closures.mark_leftovers(self._wrapping.parameters)
        return loss

    def _make_gradients(self, groups: Groups, batches: Batches) -> Any:
        parameters = self._wrapping.parameters
        with_graph = list(filter(_has_graph, parameters))
        if groups[0]["stay_finite"]:
            raise ValueError(
                f"{self._name}: stay_finite evaluates the loss again, so step needs a closure, and "
                "the same parameters on each rank"
            )
        if batches.terms or with_graph:
            self._warn_once(
                "under this wrapper the curvature cannot be measured, so steps go on without it, "
                "as in an ordinary loop"
            )
        for parameter in with_graph:
            parameter.grad = None if parameter.grad is None else parameter.grad.detach()
        if not batches.terms:
            return None
        return closures.evaluate_once(batches, parameters, groups[0]["keep_gradients"])

    def _step_after_ddp(self, groups: Groups, state: State) -> None:
        unreduced = self._wrapping.unreduced
        if self._has_stepped_alone:
            replicas.share_state(self._core, groups, state, self._wrapping.process_group, unreduced)
            self._has_stepped_alone = False
        # What differs between ranks must not bear on the others' steps, so it steps on its own.
        self._core.wrapped_step(_only(groups, unreduced, inside=False), state, None, None)
        if any(parameter.grad is not None for parameter in unreduced):
            own_groups = _only(groups, unreduced, inside=True)
            self._unreduced_core = self._unreduced_core or _core.make(self._method, own_groups)
            self._unreduced_core.wrapped_step(own_groups, state, None, None)

    def _connect(
        self,
        groups: Groups,
        state: State,
        group: "dist.ProcessGroup | None",
        but: set[torch.Tensor],
    ) -> None:
        replicas.connect(self._core, _only(groups, but, inside=False), group)
        self._core.set_shard_size(1 if self._shard_size is None else self._shard_size)
        if replicas.mean_over_ranks(self._has_stepped_alone, parameters_in(groups)[0], group) > 0:
            replicas.share_state(self._core, groups, state, group, but)
        self._is_connected, self._has_stepped_alone = True, False

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(f"{self._name}: {message}", stacklevel=2)


def _is_running() -> bool:
    return dist.is_available() and dist.is_initialized()


def _only(groups: Groups, parameters: set[torch.Tensor], inside: bool) -> Groups:
    if not (parameters or inside):
        return groups
    return [g | {"params": [p for p in g["params"] if (p in parameters) == inside]} for g in groups]


def _has_graph(parameter: torch.Tensor) -> bool:
    return parameter.grad is not None and parameter.grad.requires_grad
