"""What `Optimizer.last_step` returns."""

from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple


class Status(Enum):
    """How a step ended. Only `Moved` changes the parameters or what the method has learned."""

    Moved = "moved"
    Converged = "converged"
    Stalled = "stalled"
    NonFinite = "non_finite"
    Idle = "idle"


class Regime(Enum):
    """What set the length of a step."""

    None_ = "none"
    Cubic = "cubic"
    Quadratic = "quadratic"
    Newton = "newton"
    QuasiNewton = "quasi_newton"
    Gradient = "gradient"


class CurvatureSource(Enum):
    """Where a step's curvature came from."""

    None_ = "none"
    Exact = "exact"
    FiniteDifference = "finite_difference"


class Evaluations(NamedTuple):
    """The losses, gradients, Hessian-vector products and Hessians that a step took."""

    loss: int
    gradient: int
    curvature: int
    hessian: int


@dataclass(frozen=True)
class StepReport:
    """What one step did. A figure that the step did not measure is NaN."""

    status: Status
    regime: Regime
    loss: float
    next_loss: float
    gradient_norm: float
    step_size: float
    curvature: float
    curvature_source: CurvatureSource
    cubic_coefficient: float
    evaluations: Evaluations
    effective_rates: tuple[float, ...] = ()
    """From CaCuAdam and CaCuAdamW: each group's mean step size, as a learning rate of Adam's."""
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
