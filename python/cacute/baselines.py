"""The methods that the paper compares with."""

from cacute._optimizer import Optimizer


class Cubic(Optimizer, method="cubic"):
    """Cubic Newton, the counterpart of CaCuN. It needs `cubic_coefficient`."""


class AccCubic(Optimizer, method="acccubic"):
    """Accelerated cubic Newton, the counterpart of AccCaCuN. It needs `cubic_coefficient`."""


class RegNewton(Optimizer, method="regnewton"):
    """Regularised Newton, the counterpart of CaCuRegNewton. It needs `cubic_coefficient`."""


class AdaN(Optimizer, method="adan"):
    """Regularised Newton with a search, the counterpart of CaCuAdaN."""


class AdaNPlus(Optimizer, method="adan+"):
    """Regularised Newton that estimates its cubic coefficient from the last step."""


class AdGD(Optimizer, method="adgd"):
    """Gradient descent with a step size from the last two gradients."""


class Polyak(Optimizer, method="polyak"):
    """Gradient descent with Polyak's step size. It needs `optimal_loss`."""


class NesterovLS(Optimizer, method="nesterovls"):
    """Nesterov's accelerated gradient with a line search."""
