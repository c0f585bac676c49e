"""The base class, which connects `torch.optim.Optimizer` to the C++ core."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, ClassVar

import torch
from torch.optim.optimizer import ParamsT

from cacute import _core, _earlier, _options, _saved, _torch_private
from cacute._arrays import saveable_bound
from cacute._batches import Batches, Closure
from cacute._buffers import PreservedBuffers
from cacute._distributed.adapters.base import Adapter, Member
from cacute._distributed.ranks import Ranks
from cacute._distributed.refusals import check_parameters
from cacute._option_docs import with_args
from cacute._options import Options, OptionValue
from cacute._report import StepReport, report_from
from cacute._types import Entry, Groups, parameters_in


# A method that cannot take a scaled loss asks for the scale too, so that it can refuse it.
@_torch_private.asking_for_loss_scale
class Optimizer(torch.optim.Optimizer):
    """The base of every method.

    Args:
        params: Parameters, or dicts that define groups. `lr` and `weight_decay` may differ between
            groups, and more in CaCuSOAP, CaCuAdamW and CaCuAdam.
        lr: Scales the step; 0 freezes a group.
        **options: The method's options, named as in C++.

    Example::

        optimizer = cacute.CaCuLBFGS(model.parameters())
        optimizer.preserve_buffers(model)
        optimizer.step(lambda: loss_fn(model(x), y))
        print(optimizer.last_step.status)
    """

    _method: ClassVar[str]
    _capabilities: ClassVar[_core.Capabilities]

    def __init_subclass__(cls, method: str | None = None) -> None:
        """Derives a method's signature and docstring, for `help`, from its options in C++."""
        if method is None:
            return
        cls._method = method
        cls._capabilities = _core.capabilities(method)
        cls.__signature__ = signature = _options.signature_of(method)  # type: ignore[attr-defined]
        cls.__doc__ = cls.__doc__ and with_args(cls.__doc__, method, signature)

    def __init__(self, params: ParamsT, lr: float | None = None, **options: OptionValue) -> None:
        given = _options.checked_keywords(type(self).__name__, self._method, options)
        self._given = given | ({} if lr is None else {"lr": lr})
        self._first_defaults = _core.resolved_group(self._method, self._given, None, {})
        super().__init__(params, dict(self._first_defaults))
        self._connect()

    def _connect(self) -> None:
        self._core = _core.make(self._method, self.param_groups)
        self._buffers: PreservedBuffers | None = None
        member = Member(type(self).__name__, self._method, self._capabilities, self._core)
        self._ranks = Ranks(member, self.param_groups)

    def step(self, closure: Closure | Batches | None = None) -> Any:
        """Takes one step, and returns the closure's loss before it, detached.

        The gradient is left in `.grad`. If the closure raises, parameters and state are as before
        the step.

        Args:
            closure: Returns the loss, and need not call `backward`. CaCuSOAP, CaCuAdamW and
                CaCuAdam need none, and CaCuSGD needs none after `backward(create_graph=True)`.
        """
        return self._step(closure)

    # torch.compile cannot trace the core, and would warn of that.
    @_torch_private.hidden_from_dynamo
    def _step(self, closure: Closure | Batches | None) -> Any:
        scaling = _torch_private.handed_loss_scale(self)
        if scaling is None:
            return self._step_on_ranks(closure)
        try:
            self._ranks.set_loss_scale(self._scale_left_to_core(scaling[0], closure), scaling[1])
            return self._step_on_ranks(closure)
        except BaseException:
            _torch_private.drop_handed_loss_scale(self)
            raise
        finally:
            if self._capabilities.takes_scaled_loss:
                self._ranks.set_loss_scale(None, None)

    def _scale_left_to_core(
        self, scale: torch.Tensor | None, closure: object
    ) -> torch.Tensor | None:
        if not self._capabilities.takes_scaled_loss:
            raise RuntimeError(
                f"{type(self).__name__} cannot work with GradScaler: a step evaluates the loss "
                "and its curvature itself, and GradScaler unscales only the first gradient. "
                "Use bfloat16 autocast, which needs no scaling, or CaCuAdamW."
            )
        if closure is None or scale is None:
            return scale
        # What a closure adds to these gradients is not scaled.
        for parameter in set(parameters_in(self.param_groups)):
            if parameter.grad is not None:
                parameter.grad.detach().div_(scale.to(parameter.device))
        return None

    def _step_on_ranks(self, closure: Closure | Batches | None) -> Any:
        self._reconcile()
        batches = self._terms_of(closure)
        if batches.terms:
            if self._buffers:
                self._core.preserve_buffers(self._buffers.current(self._first_parameter()))
        elif _saved.is_asked_for_state(self.param_groups, self.state):
            self.state.update(
                _saved.blank_states(self._core, self.param_groups, parameters_in(self.param_groups))
            )
            if not self._capabilities.steps_without_closure:
                return None
        return self._ranks.step(self.param_groups, self.state, batches)

    def _terms_of(self, closure: Closure | Batches | None) -> Batches:
        if not isinstance(closure, Batches):
            return Batches() if closure is None else Batches().add(closure)
        if not closure.terms:
            raise ValueError(f"{type(self).__name__}: the batches are empty; add a closure")
        return closure

    def _reconcile(self) -> None:
        """Brings the keys of `param_groups` that the core reads up to date."""

    def _first_parameter(self) -> torch.Tensor:
        first: torch.Tensor = next(p for group in self.param_groups for p in group["params"])
        return first

    @property
    def last_step(self) -> StepReport:
        """What the last completed step did. After CaCuSGD on a GPU, this waits for the device."""
        return report_from(self._core.last_step())

    def preserve_buffers(self, buffers: torch.nn.Module | Iterable[torch.Tensor]) -> None:
        """Makes buffers, such as BatchNorm statistics, advance once a step.

        Args:
            buffers: A module, whose buffers it then follows through conversions, or the tensors.
        """
        self._buffers = PreservedBuffers(buffers, self._first_parameter())

    def preserve_generators(self, generators: Iterable[torch.Generator]) -> None:
        """Replays these generators within a step, as the default ones are.

        Args:
            generators: They replace the earlier list.
        """
        self._core.preserve_generators(list(generators))

    def use_adapter(self, adapter: Adapter) -> None:
        """Names the distributed wrapper, in place of the one that would be found.

        Every rank must call it. If it raises, the optimizer keeps the adapter that it had.

        Args:
            adapter: One of `cacute.distributed`, which serves no other optimizer.
        """
        self._ranks.use(adapter, self.param_groups, self.state)

    def distribute(
        self, group: "torch.distributed.ProcessGroup | None" = None, shard_size: float | None = None
    ) -> None:
        """Trains on the mean of all ranks' losses. Every rank gets the parameters of rank 0.

        A model in `DistributedDataParallel` needs no such call.

        Args:
            group: The process group, by default the world.
            shard_size: This rank's weight in the mean.
        """
        if shard_size is not None:
            self.set_shard_size(shard_size)
        self._ranks.distribute(self.param_groups, self.state, group)

    def keep_local(self) -> None:
        """Says that each rank trains a model of its own, so that they may drift apart."""
        self._ranks.keep_local()

    def set_shard_size(self, shard_size: float) -> None:
        """Sets this rank's weight in the mean over ranks, which is 1 at first.

        Args:
            shard_size: Usually its number of rows. It may be 0.
        """
        self._ranks.set_shard_size(shard_size)

    def _given_options(self) -> Options:
        """The constructor's, and those that were written into `defaults` since."""
        edited = {k: v for k, v in self.defaults.items() if v is not self._first_defaults.get(k)}
        replaced = _options.BETA_NAMES if "betas" in edited else ()
        return {k: v for k, v in self._given.items() if k not in replaced} | edited

    def _complete_group(self, group: Options) -> None:
        first = self.param_groups[0] if self.param_groups else None
        group.update(_core.resolved_group(self._method, self._given_options(), first, group))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds a group. It takes the method's shared options from the first group.

        Args:
            param_group: Its `params` and options. A bad one is refused, and not added.
        """
        if isinstance(param_group, dict):
            self._complete_group(param_group)
            for name in _core.BOUND_OPTIONS:
                if (bound := param_group.get(name, self.defaults.get(name))) is not None:
                    param_group[name] = saveable_bound(bound, name)
        super().add_param_group(param_group)
        try:
            self._check_last_group()
        except Exception:
            self.param_groups.pop()
            raise

    def _check_last_group(self) -> None:
        *earlier, last = self.param_groups
        check_parameters(type(self).__name__, last["params"], self._capabilities)
        _core.check_options(self._method, last)
        # The constructor checks how its groups fit together once, when it has them all.
        if not hasattr(self, "_core"):
            return
        # The earlier groups stand in as one, so that adding many does not take quadratic time.
        shared = {k: v for k, v in self.param_groups[0].items() if k not in _core.BOUND_OPTIONS}
        try:
            _core.make(self._method, [shared | {"params": parameters_in(earlier)}, last])
        except ValueError:
            # This names the groups by their true numbers.
            _core.make(self._method, self.param_groups)

    def state_dict(self) -> dict[str, Any]:
        """Returns tensors and plain values only, so it loads with `weights_only=True`."""
        self._reconcile()
        live = self.state
        saved = _saved.entries_to_save(
            self._core, self.param_groups, live, self._capabilities, self._saved_tensor
        )
        self.state = defaultdict(dict, saved)
        try:
            return super().state_dict()
        finally:
            self.state = live

    def _saved_tensor(self, tensor: torch.Tensor) -> torch.Tensor:
        """A copy, so that a `state_dict` in memory stays as it was taken."""
        return tensor.clone()

    def _upgraded(self, saved_group: dict[str, Any]) -> dict[str, Any]:
        """Adds the options that an earlier release did not have."""
        return self.defaults | saved_group

    def _migrate(
        self, saved_groups: Groups, groups: Groups, entries: list[Entry | None], numbers: Entry
    ) -> None:
        """Brings states up to date in place, where they do not go through the core's load."""

    def _in_own_form(self, loaded: dict[str, Any], groups: Groups) -> dict[str, Any]:
        """Converts the `state_dict` of another optimizer, if the method can go on from it."""
        return loaded

    def _with_saved_units(self, saved_groups: Groups) -> Groups:
        """Keeps each `lr` in the units in which it was saved."""
        return saved_groups

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Raises, and changes nothing, if the state is for another method or other shapes.

        Args:
            state_dict: Of this release or an earlier one. The Adam family also takes AdamW's.
        """
        states: dict[torch.Tensor, Any] = {}

        # As the last hook, it sees what the user's hooks made, and keeps the state from being cast.
        def load_into_core(_: torch.optim.Optimizer, loaded: dict[str, Any]) -> dict[str, Any]:
            loaded = self._in_own_form(loaded, self.param_groups)
            saved = loaded.get("state", {})
            whole = _saved.whole_in(self._core, self.param_groups, loaded)
            if whole is None:
                raise ValueError(
                    f"{type(self).__name__}: the checkpoint was not saved by a cacute optimizer"
                )
            groups = _earlier.with_options_of_header(loaded["param_groups"], whole)
            groups = list(map(self._upgraded, self._with_saved_units(groups)))
            keys = [key for group in groups for key in group["params"]]
            entries = {
                position: _earlier.unpacked(saved[key])
                for position, key in enumerate(keys)
                if key in saved
            }
            _saved.check_placements(type(self).__name__, entries, self.param_groups)
            states.update(self._core.load(self.param_groups, whole, groups, entries))
            _saved.restore_layers(self._method, states, entries, self.param_groups, groups)
            return {"state": {}, "param_groups": _earlier.without_removed(self._method, groups)}

        defaults = dict(self.defaults)
        with (
            self.register_load_state_dict_pre_hook(load_into_core),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(states), True),
        ):
            super().load_state_dict(state_dict)
        self.defaults = defaults
        self._ranks.note_load(self.param_groups, self.state)

    def __getstate__(self) -> dict[str, Any]:
        self._reconcile()
        buffers = self._buffers.source if self._buffers else []
        saved = {
            "learned": self._core.save(self.param_groups),
            "buffers": buffers,
            "given": self._given_options(),
            # A copy of the last step's gradient would pass for one that the user accumulated.
            "leftovers": [
                p
                for p in parameters_in(self.param_groups)
                if p.grad is not None and _core.is_leftover(p.grad)
            ],
        }
        return super().__getstate__() | {"cacute": saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # `load_state_dict` comes here too, without that key.
        saved = state.get("cacute")
        super().__setstate__({key: value for key, value in state.items() if key != "cacute"})
        if saved is not None:
            self.defaults.pop("differentiable", None)
            initial = _core.resolved_group(self._method, {}, None, {})
            (self.defaults,) = _earlier.without_removed(
                self._method, [self._upgraded(self.defaults)]
            )
            self.defaults.pop(_saved.METHOD_KEY, None)
            self._first_defaults = initial | self.defaults
            self.defaults = dict(self._first_defaults)
            self._given = saved.get("given", dict(self.defaults))
            earlier = list(map(self._upgraded, self.param_groups))
            for group, own in zip(
                self.param_groups, _earlier.without_removed(self._method, earlier), strict=True
            ):
                group.clear()
                group.update(own)
            self._connect()
            self._migrate(
                earlier,
                self.param_groups,
                [self.state.get(p) for p in parameters_in(earlier)],
                saved["learned"]["numbers"],
            )
            self.state.update(self._core.load(self.param_groups, saved["learned"], earlier, {}))
            self.preserve_buffers(saved["buffers"])
            for parameter in saved.get("leftovers", []):
                if parameter.grad is not None:
                    _core.mark_leftover(parameter.grad)
