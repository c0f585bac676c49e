"""The base class, which connects `torch.optim.Optimizer` to the C++ core."""

import inspect
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import torch
from torch.optim.optimizer import ParamsT

from cacute import _core, _packed, _saved, _torch_private
from cacute._arrays import saveable_bound
from cacute._batches import Batches, Closure
from cacute._buffers import PreservedBuffers
from cacute._distributed.ranks import Ranks
from cacute._distributed.strategies.base import Member
from cacute._distributed.wrapping import check_parameters
from cacute._report import StepReport, report_from
from cacute._types import Groups, parameters_in

OptionValue = bool | int | float | str | torch.Tensor | Sequence[Any] | None

_NONE_BY_DEFAULT = {"scale": float | None, "pretrained": bool | None, "unit_lr": float | None}
_KEPT_ONLY_IF_ON = ("averaging", "maximize", "sparse_updates")
# Keywords of `torch.optim` that trainers pass by habit. The first two change no result.
_CHOICES_OF_KERNEL = ("foreach", "fused")
_TORCH_FLAGS = ("amsgrad", "capturable", "differentiable", "maximize")


def _defaults_of(method: str, given: dict[str, Any]) -> dict[str, Any]:
    """A group has the options of format version 3 only if they are in use. A distributed checkpoint
    insists on every key that a group has, so one from before them would not load otherwise."""
    defaults = _core.default_options(method, given)
    unused = [*_NONE_BY_DEFAULT, *(name for name in _KEPT_ONLY_IF_ON if not defaults.get(name))]
    return {name: value for name, value in defaults.items() if name not in unused}


def _signature_entry(name: str, default: OptionValue) -> inspect.Parameter:
    parameter = inspect.Parameter
    kind = parameter.POSITIONAL_OR_KEYWORD if name == "lr" else parameter.KEYWORD_ONLY
    if name in _NONE_BY_DEFAULT:
        return parameter(name, kind, default=None, annotation=_NONE_BY_DEFAULT[name])
    if isinstance(default, float) and math.isnan(default):
        return parameter(name, kind, annotation=float)
    return parameter(name, kind, default=default, annotation=type(default))


class Optimizer(torch.optim.Optimizer):
    """The base of every method.

    Args:
        params: Parameters, or dicts that define groups. `lr` and `weight_decay` may differ between
            groups, and more in CaCuSOAP, CaCuAdamW and CaCuAdam.
        lr: Scales the step; 0 freezes a group.
        **options: The method's options, named as in C++.
    """

    _method: ClassVar[str]
    _capabilities: ClassVar[_core.Capabilities]

    def __init_subclass__(cls, method: str | None = None) -> None:
        """Derives a method's signature, for `help` and editors, from its options in C++."""
        if method is None:
            return
        cls._method = method
        cls._capabilities = _core.capabilities(method)
        # A method that cannot take a scaled loss asks for the scale, so that it can refuse it.
        _torch_private.set_unscales_itself(cls, not cls._capabilities.takes_scaled_loss)
        signature = [inspect.Parameter("params", inspect.Parameter.POSITIONAL_OR_KEYWORD)]
        signature += [_signature_entry(*option) for option in _core.default_options(method).items()]
        cls.__signature__ = inspect.Signature(signature)  # type: ignore[attr-defined]

    def __init__(self, params: ParamsT, lr: float | None = None, **options: OptionValue) -> None:
        defaults = _core.default_options(self._method)
        options = {
            name: value
            for name, value in options.items()
            if name not in _CHOICES_OF_KERNEL and (name not in _TORCH_FLAGS or value)
        }
        # The core refuses these itself, and says which method takes them.
        if unknown := sorted(options.keys() - {*defaults, *_core.BOUND_OPTIONS, *_TORCH_FLAGS}):
            raise TypeError(
                f"{type(self).__name__}: unknown option '{unknown[0]}'; "
                f"its options are {', '.join(defaults)}"
            )
        self._given = options | ({} if lr is None else {"lr": lr})
        super().__init__(params, _defaults_of(self._method, self._given) | self._given)
        self._connect()

    def _connect(self) -> None:
        self._core = _core.make(self._method, self.param_groups)
        self._buffers: PreservedBuffers | None = None
        member = Member(type(self).__name__, self._method, self._capabilities, self._core)
        self._ranks = Ranks(member, self.param_groups)

    def step(self, closure: Closure | Batches | None = None) -> Any:
        """Takes one step, and returns the closure's loss before it, detached.

        The closure returns the loss, and need not call `backward`. The gradient is left in
        `.grad`. If the closure raises, parameters and state are as before the step. CaCuSOAP,
        CaCuAdamW and CaCuAdam need no closure, and CaCuSGD needs none after
        `backward(create_graph=True)`.
        """
        return self._step(closure)

    # torch.compile cannot trace the core, and would warn of that.
    @_torch_private.hidden_from_dynamo
    def _step(self, closure: Closure | Batches | None) -> Any:
        if not self._capabilities.takes_scaled_loss and _torch_private.drop_handed_scale(self):
            raise RuntimeError(
                f"{type(self).__name__} cannot work with GradScaler: a step evaluates the loss "
                "and its curvature itself, and GradScaler unscales only the first gradient. "
                "Use bfloat16 autocast, which needs no scaling, or CaCuAdamW."
            )
        self._reconcile()
        _packed.unpack_in_place(self.state)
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

        Takes a module, whose buffers it then follows through conversions, or the tensors.
        """
        self._buffers = PreservedBuffers(buffers, self._first_parameter())

    def preserve_generators(self, generators: Iterable[torch.Generator]) -> None:
        """Replays these generators within a step, as the default ones are."""
        self._core.preserve_generators(list(generators))

    def distribute(
        self, group: "torch.distributed.ProcessGroup | None" = None, shard_size: float | None = None
    ) -> None:
        """Trains on the mean of all ranks' losses. Every rank gets the parameters of rank 0.

        A model in `DistributedDataParallel` needs no such call.
        """
        if shard_size is not None:
            self.set_shard_size(shard_size)
        self._ranks.distribute(self.param_groups, self.state, group)

    def keep_local(self) -> None:
        """Says that each rank trains a model of its own, so that they may drift apart."""
        self._ranks.keep_local()

    def set_shard_size(self, shard_size: float) -> None:
        """Sets this rank's weight in the mean over ranks, which is 1 at first."""
        self._ranks.set_shard_size(shard_size)

    def _complete_group(self, group: dict[str, Any]) -> None:
        if self.param_groups:
            for name in self.param_groups[0].keys() & _core.inherited_options(self._method):
                group.setdefault(name, self.param_groups[0][name])
        else:
            for name, value in _defaults_of(self._method, self._given | group).items():
                if name not in self._given:
                    group.setdefault(name, value)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds a group. It takes the method's shared options from the first group."""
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
        _packed.unpack_in_place(self.state)
        live = self.state
        saved, group_keys = _saved.entries_to_save(
            self._core, self.param_groups, live, self._capabilities, self._saved_tensor
        )

        def add_group_keys(_: torch.optim.Optimizer, state_dict: dict[str, Any]) -> None:
            state_dict["param_groups"][0].update(group_keys)
            _saved.drop_later_options(state_dict["param_groups"])

        self.state = defaultdict(dict, saved)
        try:
            with self.register_state_dict_post_hook(add_group_keys, prepend=True):
                return super().state_dict()
        finally:
            self.state = live

    def _saved_tensor(self, tensor: torch.Tensor) -> torch.Tensor:
        """A copy, so that a `state_dict` in memory stays as it was taken."""
        return tensor.clone()

    def _upgraded(self, saved_group: dict[str, Any]) -> dict[str, Any]:
        """Adds the options that an earlier release did not have."""
        return self.defaults | saved_group

    def _in_own_form(self, loaded: dict[str, Any], groups: Groups) -> dict[str, Any]:
        """Converts the `state_dict` of another optimizer, if the method can go on from it."""
        return loaded

    def _with_saved_units(self, saved_groups: Groups) -> Groups:
        """Keeps each `lr` in the units in which it was saved."""
        return saved_groups

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Raises, and changes nothing, if the state is for another method or other shapes."""
        states: dict[torch.Tensor, Any] = {}

        # As the last hook, it sees what the user's hooks made, and keeps the state from being cast.
        def load_into_core(_: torch.optim.Optimizer, loaded: dict[str, Any]) -> dict[str, Any]:
            loaded = self._in_own_form(loaded, self.param_groups)
            saved = loaded.get("state", {})
            whole = _saved.whole_in(
                self._core, self.param_groups, list(saved.values()), loaded["param_groups"]
            )
            if whole is None:
                raise ValueError(
                    f"{type(self).__name__}: the checkpoint was not saved by a cacute optimizer"
                )
            groups = _saved.with_later_options(loaded["param_groups"], whole)
            groups = list(map(self._upgraded, self._with_saved_units(groups)))
            groups[0].pop(_saved.GROUP_KEY, None)
            keys = [key for group in groups for key in group["params"]]
            entries = {
                position: _packed.unpacked(saved[key])
                for position, key in enumerate(keys)
                if key in saved
            }
            _saved.check_placements(type(self).__name__, entries, self.param_groups)
            states.update(self._core.load(self.param_groups, whole, groups, entries))
            _saved.restore_layers(states, entries, self.param_groups)
            return {"state": {}, "param_groups": groups}

        defaults = dict(self.defaults)
        with (
            self.register_load_state_dict_pre_hook(load_into_core),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(states), True),
        ):
            super().load_state_dict(state_dict)
        self.defaults = defaults
        self._ranks.note_load()

    def __getstate__(self) -> dict[str, Any]:
        self._reconcile()
        buffers = self._buffers.source if self._buffers else []
        saved = {
            "learned": self._core.save(self.param_groups),
            "buffers": buffers,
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
            self._given = {}
            self.defaults = _defaults_of(self._method, {}) | self.defaults
            for group in self.param_groups:
                group.update(self._upgraded(group))
            self._connect()
            self.state.update(
                self._core.load(self.param_groups, saved["learned"], self.param_groups, {})
            )
            self.preserve_buffers(saved["buffers"])
            for parameter in saved.get("leftovers", []):
                if parameter.grad is not None:
                    _core.mark_leftover(parameter.grad)
