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
    """A step was taken."""
    Converged = "converged"
    """The gradient is zero, or within `tolerance_grad`."""
    Stalled = "stalled"
    """No step lowers the loss, as at the limit of the precision."""
    NonFinite = "non_finite"
    """The loss or a derivative is NaN or infinite."""
    Idle = "idle"
    """Every `lr` is 0, or no parameter has a gradient."""


class Regime(Enum):
    """What set the length of a step.

    Example::

        optimizer = cacute.CaCuAdaNPlus(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
        assert optimizer.last_step.regime is cacute.Regime.Newton
    """

    None_ = "none"
    """No step was taken."""
    Cubic = "cubic"
    """The cubic coefficient."""
    Quadratic = "quadratic"
    """The measured curvature or, in CaCuSGD, the learning rate."""
    Newton = "newton"
    """A solve with the Hessian."""
    QuasiNewton = "quasi_newton"
    """The unit step along the quasi-Newton direction."""
    Gradient = "gradient"
    """The gradients alone, as in the Adam family."""


class CurvatureSource(Enum):
    """Where a step's curvature came from.

    Example::

        optimizer = cacute.CaCuAdGD(model.parameters())
        optimizer.step(lambda: loss_fn(model(x), y))
        assert optimizer.last_step.curvature_source is cacute.CurvatureSource.Exact
    """

    None_ = "none"
    """The step measured none."""
    Exact = "exact"
    """A second backward pass."""
    FiniteDifference = "finite_difference"
    """A difference of gradients."""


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
    """How it ended."""
    regime: Regime
    """What set its length."""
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
    """Where that came from."""
    cubic_coefficient: float
    """The one that the step used."""
    evaluations: Evaluations
    """What it has asked of the closure."""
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
