"""What users and trainers expect of an optimizer that takes Adam's place."""

import inspect
import warnings
from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import torch
from torch.optim.optimizer import ParamsT

from cacute import _core, _packed, _torch_private
from cacute._batches import Batches, Closure
from cacute._optimizer import Optimizer, OptionValue

_Betas = tuple[float, float]
_NAMES = ("beta1", "beta2")


class AdamOptimizer(Optimizer):
    """The base of CaCuSOAP, CaCuAdamW and CaCuAdam.

    A group holds `betas`, which schedulers write, beside `beta1` and `beta2`, which the core reads.
    Whichever has changed since the last step is copied to the other.
    """

    _follows_torch: ClassVar[bool] = False
    """Whether `state_dict` shares its tensors, and a rate meant for AdamW is pointed out."""

    def __init_subclass__(cls, method: str | None = None) -> None:
        super().__init_subclass__(method=method)
        if method is not None:
            params, lr, *others = inspect.signature(cls).parameters.values()
            default = _pair_in(_core.default_options(method))
            betas = inspect.Parameter("betas", lr.kind, default=default, annotation=_Betas)
            cls.__signature__ = inspect.Signature([params, lr, betas, *others])  # type: ignore[attr-defined]

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        betas: Sequence[float] | None = None,
        **options: OptionValue,
    ) -> None:
        self._agreed_betas: dict[int, _Betas] = {}
        self._first_group_gave_betas = False
        if betas is not None:
            options |= self._merged(betas, options)
        super().__init__(params, lr, **options)
        self.defaults["betas"] = _pair_in(self.defaults)
        if zero := _torch_private.calling_zero_wrapper():
            # Users and trainers hold the wrapper.
            zero.eval, zero.train = self.eval, self.train
        largest = max(float(group["lr"]) for group in self.param_groups)
        if self._follows_torch and 0 < largest <= 0.01:
            warnings.warn(
                f"{type(self).__name__}: lr={largest:g} looks like a rate for AdamW. Here it "
                "multiplies the step that the optimizer finds, so leave it out, or pass 1.",
                stacklevel=2,
            )

    def eval(self) -> None:
        """Under `averaging`, puts the averaged weights into the model, to evaluate or save it.

        Weights that were replaced since the last step stay. Without `averaging` it does nothing.
        Where the parameters or their state are sharded, every rank must call it.
        """
        self._set_mode(is_eval=True)

    def train(self) -> None:
        """Undoes `eval` exactly. A step before this raises."""
        self._set_mode(is_eval=False)

    @_torch_private.hidden_from_dynamo
    def _set_mode(self, is_eval: bool) -> None:
        if self.param_groups[0].get("averaging"):
            _packed.unpack_in_place(self.state)
            self._ranks.set_mode(self.param_groups, self.state, is_eval)

    def _merged(self, betas: Any, options: dict[str, Any]) -> dict[str, Any]:
        """Returns `beta1` and `beta2`. `defaults` has both forms, of which one may be edited."""
        deciding = options.keys() & {"cubic_coefficient", "averaging"}
        initial = _core.default_options(self._method, {name: options[name] for name in deciding})
        merged = {}
        for name, value in zip(_NAMES, self._checked(betas), strict=True):
            changed = {value, options.get(name, value)} - {initial[name]}
            if len(changed) > 1:
                raise ValueError(
                    f"{type(self).__name__}: betas={betas} and {name}={options[name]} disagree"
                )
            merged[name] = changed.pop() if changed else value
        return merged

    def _checked(self, betas: Any) -> _Betas:
        if not isinstance(betas, Sequence) or len(betas) != 2:
            raise ValueError(f"{type(self).__name__}: betas must be two numbers, got {betas!r}")
        return betas[0], betas[1]

    def _complete_group(self, group: dict[str, Any]) -> None:
        if not self.param_groups:
            self._first_group_gave_betas = "betas" in group
        if "betas" in group:
            group.update(self._merged(group["betas"], group))
        elif self._first_group_gave_betas:
            # As in torch.optim, one group's `betas` are not another's.
            for name in _NAMES:
                group.setdefault(name, self.defaults[name])
        super()._complete_group(group)
        group["betas"] = _pair_in(self.defaults | group)
        self._agreed_betas[len(self.param_groups)] = group["betas"]

    def _reconcile(self) -> None:
        for index, group in enumerate(self.param_groups):
            if "betas" in group and self._checked(group["betas"]) != self._agreed_betas.get(index):
                group["beta1"], group["beta2"] = group["betas"]
            self._agreed_betas[index] = group["betas"] = _pair_in(self.defaults | group)

    def _upgraded(self, saved_group: dict[str, Any]) -> dict[str, Any]:
        group = super()._upgraded(saved_group)
        betas = self._checked(saved_group.get("betas", _pair_in(group)))
        return group | dict(zip(_NAMES, betas, strict=True)) | {"betas": betas}

    def _saved_tensor(self, tensor: torch.Tensor) -> torch.Tensor:
        return tensor if self._follows_torch else super()._saved_tensor(tensor)

    def _terms_of(self, closure: Closure | Batches | None) -> Batches:
        if callable(closure):
            closure = partial(_with_tensor_loss, closure)
        return super()._terms_of(closure)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._first_group_gave_betas = getattr(self, "_first_group_gave_betas", False)
        self._agreed_betas = {}
        self.defaults["betas"] = _pair_in(self.defaults)
        self._reconcile()


def _pair_in(options: dict[str, Any]) -> _Betas:
    return options["beta1"], options["beta2"]


def _with_tensor_loss(closure: Closure) -> Any:
    """A closure for `torch.optim` may return `loss.item()`."""
    loss = closure()
    return torch.tensor(float(loss), dtype=torch.float64) if isinstance(loss, Real) else loss
