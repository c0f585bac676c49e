"""The library's own methods. Their rules and options are in C++."""

from collections.abc import Callable
from typing import Any

import torch

from cacute._adam import AdamOptimizer
from cacute._arrays import as_tensor
from cacute._batches import Batches
from cacute._optimizer import Optimizer
from cacute._types import Entry, Groups

_VELOCITY = "momentum_buffer"


class CaCuAdGD(Optimizer, method="cacuadgd"):
    """Gradient descent that measures its own step length, and never raises the loss.

    Example::

        optimizer = cacute.CaCuAdGD(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
    """


class CaCuSGD(Optimizer, method="cacusgd"):
    """SGD with momentum, whose rate follows the batch's curvature. It needs no schedule.

    With an `lr` or a `cubic_coefficient` it takes the paper's step, and no momentum by default.

    Example::

        optimizer = cacute.CaCuSGD(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
    """

    def state_dict(self) -> dict[str, Any]:
        # A distributed checkpoint fills only the keys of a fresh optimizer, whose momentum may be
        # another. So the key is always there, with a tuple, which it takes as one value.
        saved = super().state_dict()
        saved["state"] = {
            key: entry | {_VELOCITY: (entry.get(_VELOCITY, torch.empty(0)),)}
            for key, entry in saved["state"].items()
        }
        return saved

    def _in_own_form(self, loaded: dict[str, Any], groups: Groups) -> dict[str, Any]:
        def unwrapped(entry: Entry) -> Entry:
            fields = dict(entry)
            # A full state dict brings the tuple back as a list.
            (velocity,) = fields.pop(_VELOCITY, [torch.empty(0)])
            return fields | {_VELOCITY: velocity} if velocity.numel() > 0 else fields

        return loaded | {"state": {k: unwrapped(v) for k, v in loaded.get("state", {}).items()}}

    def _upgraded(self, saved_group: dict[str, Any]) -> dict[str, Any]:
        """Up to version 3 it had no momentum."""
        return super()._upgraded({"momentum": 0.0} | saved_group)


class CaCuLBFGS(Optimizer, method="caculbfgs"):
    """L-BFGS with a step length from the cubic model: the first choice for full batches.

    Example::

        optimizer = cacute.CaCuLBFGS(model.parameters(), lower_bound=0)
        optimizer.step(lambda: loss_fn(model(x), y))
    """


class CaCuBFGS(Optimizer, method="cacubfgs"):
    """Dense self-scaled Broyden: for precise fits of up to some thousands of parameters.

    Example::

        optimizer = cacute.CaCuBFGS(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
    """


class CaCuLM(Optimizer, method="caculm"):
    """Levenberg-Marquardt, for a closure that returns residuals: a tensor, or a list of them.

    The loss is half the sum of their squares.

    Example::

        optimizer = cacute.CaCuLM(model.parameters())
        optimizer.step(lambda: model(x) - y)
    """

    def step(
        self,
        closure: Callable[[], Any] | Batches | None = None,
        jacobian: Callable[[], Any] | None = None,
    ) -> Any:
        """Takes up to `max_iter` iterations, and returns the loss before them.

        Args:
            closure: Returns the residuals.
            jacobian: May replace autograd's. It returns a row for each residual, and a column for
                each entry of the parameters that require a gradient.
        """
        self._core.use_jacobian(jacobian and (lambda: as_tensor(jacobian(), "the Jacobian")))
        try:
            return self._step(closure)
        finally:
            self._core.use_jacobian(None)


class CaCuSOAP(AdamOptimizer, method="cacusoap"):
    """The first choice for mini-batches: no rate, no schedule and no sorting of parameters.

    It is CaCuAdamW with `averaging`, in the eigenbases of each matrix's gradients. Call `eval`
    before you evaluate or save the model, and `train` before you go on.

    Example::

        optimizer = cacute.CaCuSOAP(model.parameters())
        optimizer.zero_grad()
        loss_fn(model(x), y).backward()
        optimizer.step()
        optimizer.eval()
    """


class CaCuAdamW(AdamOptimizer, method="cacuadamw"):
    """AdamW with no rate to tune, in an ordinary loop.

    `lr` multiplies the step that it finds, so leave it out. With `averaging`, it needs no
    schedule.

    Example::

        optimizer = cacute.CaCuAdamW(model.parameters(), averaging=True)
        optimizer.zero_grad()
        loss_fn(model(x), y).backward()
        optimizer.step()
        optimizer.eval()
    """


class CaCuAdam(AdamOptimizer, method="cacuadam"):
    """CaCuAdamW with Adam's weight decay, which is a term of the loss.

    By default it has none, and clears the gradients before it calls a closure.

    Example::

        optimizer = cacute.CaCuAdam(model.parameters(), weight_decay=1e-4)
        optimizer.zero_grad()
        loss_fn(model(x), y).backward()
        optimizer.step()
    """


class CaCuN(Optimizer, method="cacun"):
    """Cubic Newton that first tries a gradient step. It needs `cubic_coefficient`.

    Example::

        optimizer = cacute.CaCuN(model.parameters(), cubic_coefficient=1)
        optimizer.step(lambda: loss_fn(model(x), y))
    """


class AccCaCuN(Optimizer, method="acccacun"):
    """CaCuN with Nesterov's acceleration. It needs `cubic_coefficient`.

    Example::

        optimizer = cacute.AccCaCuN(model.parameters(), cubic_coefficient=1)
        optimizer.step(lambda: loss_fn(model(x), y))
    """


class CaCuRegNewton(Optimizer, method="cacuregnewton"):
    """Regularised Newton that first tries a gradient step. It needs `cubic_coefficient`.

    Example::

        optimizer = cacute.CaCuRegNewton(model.parameters(), cubic_coefficient=1)
        optimizer.step(lambda: loss_fn(model(x), y))
    """


class CaCuAdaN(Optimizer, method="cacuadan"):
    """Gradient steps until one fails its test, then adaptive regularised Newton.

    Example::

        optimizer = cacute.CaCuAdaN(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
    """


class CaCuAdaNPlus(Optimizer, method="cacuadan+"):
    """Regularised Newton whose cubic coefficient is found along the gradient.

    Example::

        optimizer = cacute.CaCuAdaNPlus(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
    """
