"""The methods that the paper compares with."""

from cacute._optimizer import Optimizer


class Cubic(Optimizer, method="cubic"):
    """Cubic Newton, the counterpart of CaCuN. It needs `cubic_coefficient`.

    Example::

        optimizer = cacute.baselines.Cubic(model.parameters(), cubic_coefficient=1)
        optimizer.step(lambda: loss_fn(model(x), y))
    """


class AccCubic(Optimizer, method="acccubic"):
    """Accelerated cubic Newton, the counterpart of AccCaCuN. It needs `cubic_coefficient`.

    Example::

        optimizer = cacute.baselines.AccCubic(model.parameters(), cubic_coefficient=1)
        optimizer.step(lambda: loss_fn(model(x), y))
    """


class RegNewton(Optimizer, method="regnewton"):
    """Regularised Newton, the counterpart of CaCuRegNewton. It needs `cubic_coefficient`.

    Example::

        optimizer = cacute.baselines.RegNewton(model.parameters(), cubic_coefficient=1)
        optimizer.step(lambda: loss_fn(model(x), y))
    """


class AdaN(Optimizer, method="adan"):
    """Regularised Newton with a search, the counterpart of CaCuAdaN.

    Example::

        optimizer = cacute.baselines.AdaN(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
    """


class AdaNPlus(Optimizer, method="adan+"):
    """Regularised Newton that estimates its cubic coefficient from the last step.

    Example::

        optimizer = cacute.baselines.AdaNPlus(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
    """


class AdGD(Optimizer, method="adgd"):
    """Gradient descent with a step size from the last two gradients.

    Example::

        optimizer = cacute.baselines.AdGD(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
    """


class Polyak(Optimizer, method="polyak"):
    """Gradient descent with Polyak's step size. It needs `optimal_loss`.

    Example::

        optimizer = cacute.baselines.Polyak(model.parameters(), optimal_loss=0)
        optimizer.step(lambda: loss_fn(model(x), y))
    """


class NesterovLS(Optimizer, method="nesterovls"):
    """Nesterov's accelerated gradient with a line search.

    Example::

        optimizer = cacute.baselines.NesterovLS(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
    """
