"""The library's own methods. Their rules and options are in C++."""

from typing import Any

from cacute._adam import AdamOptimizer
from cacute._optimizer import Optimizer


class CaCuAdGD(Optimizer, method="cacuadgd"):
    """Gradient descent that measures its own step length, and never raises the loss."""


class CaCuSGD(Optimizer, method="cacusgd"):
    """SGD that takes longer steps where the batch's curvature is low.

    It measures its rate, unless it is given an `lr` or a `cubic_coefficient`.
    """

    def _complete_group(self, group: dict[str, Any]) -> None:
        if "lr" in group and "measured_lr" not in self._given:
            group.setdefault("measured_lr", False)
        super()._complete_group(group)


class CaCuLBFGS(Optimizer, method="caculbfgs"):
    """L-BFGS with a step length from the cubic model: the first choice for full batches.

    It alone takes bounds, as `lower_bound` and `upper_bound` of each group.
    """


class CaCuBFGS(Optimizer, method="cacubfgs"):
    """Dense self-scaled Broyden: for precise fits of up to some thousands of parameters."""


class CaCuSOAP(AdamOptimizer, method="cacusoap"):
    """The first choice for mini-batches: no rate, no schedule and no sorting of parameters.

    It is CaCuAdamW with `averaging`, in the eigenbases of each matrix's gradients. Call `eval`
    before you evaluate or save the model, and `train` before you go on.
    """

    _follows_torch = True


class CaCuAdamW(AdamOptimizer, method="cacuadamw"):
    """AdamW with no rate to tune, in an ordinary loop and at AdamW's cost.

    `lr` multiplies the step that it finds, so leave it at 1. With a closure, it also measures the
    curvature. With `averaging`, it needs no schedule.
    """

    _follows_torch = True


class CaCuAdam(AdamOptimizer, method="cacuadam"):
    """CaCuAdamW with Adam's weight decay, which is a term of the loss.

    By default it has none, and clears the gradients before it calls a closure.
    """


class CaCuN(Optimizer, method="cacun"):
    """Cubic Newton that first tries a gradient step. It needs `cubic_coefficient`."""


class AccCaCuN(Optimizer, method="acccacun"):
    """CaCuN with Nesterov's acceleration. It needs `cubic_coefficient`."""


class CaCuRegNewton(Optimizer, method="cacuregnewton"):
    """Regularised Newton that first tries a gradient step. It needs `cubic_coefficient`."""


class CaCuAdaN(Optimizer, method="cacuadan"):
    """Gradient steps until one fails its test, then adaptive regularised Newton."""


class CaCuAdaNPlus(Optimizer, method="cacuadan+"):
    """Regularised Newton whose cubic coefficient is found along the gradient."""
