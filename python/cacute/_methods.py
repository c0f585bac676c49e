"""The library's own methods. Their rules and options are in C++."""

from cacute._optimizer import Optimizer


class CaCuAdGD(Optimizer, method="cacuadgd"):
    """Gradient descent that measures its own step length, and never raises the loss."""


class CaCuSGD(Optimizer, method="cacusgd"):
    """SGD with rate `lr` that takes longer steps where the batch's curvature is low."""


class CaCuLBFGS(Optimizer, method="caculbfgs"):
    """L-BFGS with a step length from the cubic model: the first choice for full batches."""


class CaCuAdam(Optimizer, method="cacuadam"):
    """Adam with a step size from measured curvature: the first choice for mini-batches."""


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
