"""What `Optimizer.last_step` returns."""

from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple


class Status(Enum):
    """How a step ended. Only `Moved` changes the parameters or what the method has learned.

    Example::

        optimizer = cacute.CaCuAdGD(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
        assert optimizer.last_step.status is cacute.Status.Moved
    """

    Moved = "moved"
    Converged = "converged"
    Stalled = "stalled"
    NonFinite = "non_finite"
    Idle = "idle"


class Regime(Enum):
    """What set the length of a step.

    Example::

        optimizer = cacute.CaCuAdaNPlus(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
        assert optimizer.last_step.regime is cacute.Regime.Newton
    """

    None_ = "none"
    Cubic = "cubic"
    Quadratic = "quadratic"
    Newton = "newton"
    QuasiNewton = "quasi_newton"
    Gradient = "gradient"


class CurvatureSource(Enum):
    """Where a step's curvature came from.

    Example::

        optimizer = cacute.CaCuAdGD(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
        assert optimizer.last_step.curvature_source is cacute.CurvatureSource.Exact
    """

    None_ = "none"
    Exact = "exact"
    FiniteDifference = "finite_difference"


class Evaluations(NamedTuple):
    """The losses, gradients, Hessian-vector products and Hessians that a step took.

    Example::

        optimizer = cacute.CaCuLBFGS(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
        print(optimizer.last_step.evaluations.gradient)
    """

    loss: int
    gradient: int
    curvature: int
    hessian: int


@dataclass(frozen=True)
class StepReport:
    """What one step did. A figure that the step did not measure is NaN.

    Example::

        optimizer = cacute.CaCuAdGD(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
        print(optimizer.last_step.loss, optimizer.last_step.step_size)
    """

    status: Status
    regime: Regime
    loss: float
    """Before the step, with a weight decay that is a term of the loss."""
    next_loss: float
    """After the step, if a trial measured it."""
    gradient_norm: float
    """Before the step, without frozen groups."""
    step_size: float
    """t in x - t * d, for the method's direction d."""
    curvature: float
    """The loss's second derivative along the unit vector of d."""
    curvature_source: CurvatureSource
    cubic_coefficient: float
    evaluations: Evaluations
    effective_rates: tuple[float, ...] = ()
    """From the Adam family: each group's mean step size, as a learning rate of Adam's."""
    measured_factors: tuple[float, ...] = ()
    """Likewise: the step size that the gradients support, over the one guessed from the weights."""
    slow_operation: str = ""
    """From CaCuLM: the operation at which the Jacobian left the fast route, row by row."""

    def __call__(self) -> "StepReport":
        """Lets `optimizer.last_step()` be written as in C++."""
        return self


def report_from(fields: dict[str, Any]) -> StepReport:
    """Gives the extension's plain values their types."""
    typed: dict[str, Any] = {
        "status": Status(fields["status"]),
        "regime": Regime(fields["regime"]),
        "curvature_source": CurvatureSource(fields["curvature_source"]),
        "evaluations": Evaluations(*fields["evaluations"]),
        "effective_rates": tuple(fields["effective_rates"]),
        "measured_factors": tuple(fields["measured_factors"]),
    }
    return StepReport(**(fields | typed))
