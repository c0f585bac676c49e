"""What users and trainers expect of an optimizer that takes Adam's place."""

import warnings
from collections.abc import Sequence
from functools import partial
from itertools import product
from numbers import Real
from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from cacute import _adamw, _core, _earlier, _saved, _torch_private
from cacute._batches import Batches, Closure
from cacute._distributed.adapters.base import Adapter
from cacute._distributed.adapters.zero import ZeRO
from cacute._optimizer import Optimizer
from cacute._options import BETA_NAMES, EPS_KEY, Options, OptionValue
from cacute._types import Entry, Groups, parameters_in


class AdamOptimizer(Optimizer):
    """The base of CaCuSOAP, CaCuAdamW and CaCuAdam."""

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        betas: Sequence[float] | None = None,
        **options: OptionValue,
    ) -> None:
        self._first_group_gave_betas = False
        if options.get("foreach") and any(map(torch.is_tensor, (lr, *(betas or ())))):
            raise ValueError(
                f"{type(self).__name__}: as in torch.optim, foreach takes no tensor as lr or betas"
            )
        super().__init__(params, lr, **options | ({} if betas is None else {"betas": betas}))
        self._adopt_rates_of_adamw()
        if zero := _torch_private.calling_zero_wrapper():
            self._serve_zero(zero)

    def use_adapter(self, adapter: Adapter) -> None:
        super().use_adapter(adapter)
        if isinstance(adapter, ZeRO) and "eval" not in vars(zero := adapter.wrapper()):
            self._serve_zero(zero)

    def _serve_zero(self, zero: Any) -> None:
        """Users and trainers hold the wrapper, so it gets our methods."""
        zero.eval, zero.train = self.eval, self.train
        zero.load_state_dict = partial(self._load_through_zero, zero)
        # It copies its groups' keys to ours before each step, and has yet to get ours.
        for group, name in product((zero.defaults, *zero.param_groups), (*BETA_NAMES, "eps")):
            group.pop(name, None)
        zero.register_step_pre_hook(lambda wrapper, *_: _fold_keys(wrapper.param_groups))
        zero.state_dict_for_adamw = lambda: self._for_adamw(zero.state_dict(), zero.param_groups)

    def _adopt_rates_of_adamw(self) -> None:
        units = _core.units_of_rates(self._method, self.param_groups, float(self.defaults["lr"]))
        for group, unit in zip(self.param_groups, units, strict=False):
            group.update(unit_lr=unit or None, unit_lr_rises=True)

    def state_dict_for_adamw(self) -> dict[str, Any]:
        """Returns what `torch.optim.AdamW` loads to go on with this run, or `Adam` for CaCuAdam.

        Each group gets a rate near its last step's, so give AdamW a new scheduler. Under
        `averaging`, call `eval` first. Where parameters are sharded, every rank must call it.
        """
        return self._for_adamw(self.state_dict(), self.param_groups)

    def _for_adamw(self, saved: dict[str, Any], groups: Groups) -> dict[str, Any]:
        return _adamw.handed_over(self._method, groups, saved)

    def _in_own_form(self, loaded: dict[str, Any], groups: Groups) -> dict[str, Any]:
        if not _adamw.is_from_adamw(loaded):
            return loaded
        return _adamw.taken_over(self._method, groups, loaded)

    def _load_through_zero(self, zero: Any, state_dict: dict[str, Any]) -> None:
        """The wrapper writes states and groups itself, and never calls `load_state_dict`."""
        loaded = self._in_own_form(state_dict, zero.param_groups)
        groups = list(map(self._upgraded, self._with_saved_units(loaded["param_groups"])))
        states = {key: entry and _earlier.unpacked(entry) for key, entry in loaded["state"].items()}
        self._migrate(
            groups, zero.param_groups, [states.get(k) for g in groups for k in g["params"]], {}
        )
        present = {"state": states, "param_groups": _earlier.without_removed(self._method, groups)}
        type(zero).load_state_dict(zero, present)
        self._core.forget_mode()

    def _migrate(
        self, saved_groups: Groups, groups: Groups, entries: list[Entry | None], numbers: Entry
    ) -> None:
        shapes = [[parameter.shape for parameter in group["params"]] for group in groups]
        _earlier.migrate(self._method, saved_groups[: len(shapes)], shapes, entries, numbers)

    def _with_saved_units(self, saved_groups: Groups) -> Groups:
        if any(group.get("unit_lr") for group in saved_groups):
            return saved_groups
        if any(group.get("unit_lr") for group in self.param_groups):
            warnings.warn(
                f"{type(self).__name__}: the checkpoint was saved without unit_lr, so an lr of 1 "
                "is the whole step again",
                stacklevel=2,
            )
            return [group | {"unit_lr": None} for group in saved_groups]
        return saved_groups

    def eval(self) -> None:
        """Under `averaging`, puts the averaged weights into the model, to evaluate or save it.

        Entries that were edited since the last step stay. Without `averaging` it does nothing.
        Where the parameters or their state are sharded, every rank must call it.
        """
        self._set_mode(is_eval=True)

    def train(self) -> None:
        """Undoes `eval` exactly. A step does so too, but its gradient was taken at the average."""
        self._set_mode(is_eval=False)

    @_torch_private.hidden_from_dynamo
    def _set_mode(self, is_eval: bool) -> None:
        if self.param_groups[0].get("averaging"):
            self._ranks.set_mode(self.param_groups, self.state, is_eval)

    def _complete_group(self, group: Options) -> None:
        if not self.param_groups:
            self._first_group_gave_betas = "betas" in group
        elif self._first_group_gave_betas and "betas" not in group:
            # As in torch.optim, one group's `betas` are not another's.
            shared = {"averaging": self.param_groups[0].get("averaging", False)}
            defaults = _core.resolved_group(self._method, self._given_options(), None, shared)
            for name, value in zip(BETA_NAMES, defaults["betas"], strict=True):
                group.setdefault(name, value)
        if "unit_lr" in self._given:
            group.setdefault("unit_lr", self._given["unit_lr"])
        if group.get("unit_lr") and self.defaults["lr"] == (self.defaults.get("unit_lr") or 1):
            group.setdefault("lr", group["unit_lr"])
        super()._complete_group(group)
        _fold_keys([group])
        group[_saved.METHOD_KEY] = self._core_name()

    def _reconcile(self) -> None:
        _fold_keys(self.param_groups)

    def _upgraded(self, saved_group: Options) -> Options:
        """Version 1 has only `beta1` and `beta2`. Later ones had them beside `betas`."""
        group = dict(saved_group)
        _fold_keys([group])
        group |= {k: v for k, v in saved_group.items() if k == "betas"}
        return super()._upgraded(group) | {_saved.METHOD_KEY: self._core_name()}

    @classmethod
    def _core_name(cls) -> str:
        """That of our class, from which a user's may derive."""
        return next(one.__name__ for one in cls.__mro__ if "_method" in vars(one))

    def _saved_tensor(self, tensor: torch.Tensor) -> torch.Tensor:
        """As in torch.optim, since a copy of the moments may not fit the device."""
        return tensor

    @_torch_private.hidden_from_dynamo
    def _step(self, closure: Closure | Batches | None) -> Any:
        if not callable(closure):
            return super()._step(closure)
        lenient = _LenientClosure(closure, self.param_groups)
        loss = super()._step(lenient)
        return loss if lenient.other_result is None else lenient.other_result

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._first_group_gave_betas = getattr(self, "_first_group_gave_betas", False)


def _fold_keys(groups: Groups) -> None:
    """Moves a group's `beta1` and `beta2` into its `betas`, and its `eps` to our key."""
    for group in groups:
        if "eps" in group:
            group[EPS_KEY] = group.pop("eps")
        if "beta1" in group or "beta2" in group:
            first, second = group.get("betas", (None, None))
            group["betas"] = group.pop("beta1", first), group.pop("beta2", second)


class _LenientClosure:
    """A closure for `torch.optim` may return `loss.item()`, or something that is no loss at all."""

    def __init__(self, closure: Closure, groups: Groups) -> None:
        self._closure = closure
        self._groups = groups
        self.other_result: Any = None
        """The first such thing."""

    def __call__(self) -> Any:
        result = self._closure()
        if isinstance(result, Real):
            return torch.tensor(float(result), dtype=torch.float64, device="cpu")
        if _may_be_loss(result) or self._needs_loss():
            return result
        if self.other_result is None:
            self.other_result = result
        return None

    def _needs_loss(self) -> bool:
        trained = [p for p in parameters_in(self._groups) if p.requires_grad]
        return bool(trained) and all(p.grad is None for p in trained)


def _may_be_loss(result: Any) -> bool:
    if not isinstance(result, torch.Tensor):
        return result is None
    return result.requires_grad or (result.is_floating_point() and result.numel() == 1)
