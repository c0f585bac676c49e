"""Every contender behind one interface: a function that gives a loss and its gradient in NumPy."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import cacute
import numpy as np
import scipy.optimize
import torch
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Function = Callable[[Vector], tuple[float, Vector]]
ENDLESS = 1_000_000
# The peers in torch ignore pairs with <s, y> under 1e-10, and stall unless the loss is scaled.
LOSS_SCALE = 2.0**40


@dataclass(frozen=True)
class Problem:
    function: Function
    start: Vector
    bounds: list[tuple[float, float]] | None = None


Solver = Callable[[Problem], None]
"""Goes on until it can get no further."""


def endless_torch_lbfgs(parameters: Iterable[torch.Tensor], history: int = 100) -> Any:
    """With its line search, and no test that would stop it early. It needs `LOSS_SCALE`."""
    return torch.optim.LBFGS(
        parameters,
        max_iter=ENDLESS,
        history_size=history,
        tolerance_grad=0,
        tolerance_change=1e-18,
        line_search_fn="strong_wolfe",
    )


class Finished(BaseException):
    """Ends a solver from its closure. An `Exception` would first be tried as a domain error."""


def ours(method: type[cacute.Optimizer]) -> Solver:
    def solve(problem: Problem) -> None:
        # Bounds belong to groups, so each entry is a tensor of its own.
        entries = [torch.tensor(value, requires_grad=True) for value in problem.start]
        groups: list[dict[str, Any]] = [{"params": entries}]
        if problem.bounds is not None:
            groups = [
                {"params": [entry], "lower_bound": low, "upper_bound": high}
                for entry, (low, high) in zip(entries, problem.bounds, strict=True)
            ]

        def closure() -> torch.Tensor:
            loss, gradient = problem.function(np.array([entry.item() for entry in entries]))
            for entry, derivative in zip(entries, torch.tensor(gradient), strict=True):
                entry.grad = derivative
            return torch.tensor(loss, dtype=torch.float64)

        method(groups, max_iter=ENDLESS).step(closure)

    return solve


def _scipy(method: str, **options: float) -> Solver:
    def solve(problem: Problem) -> None:
        scipy.optimize.minimize(
            problem.function,
            problem.start,
            method=method,
            jac=True,
            bounds=problem.bounds,
            options={"gtol": 0, "maxiter": ENDLESS, **options},
        )

    return solve


OURS = {"CaCuBFGS": ours(cacute.CaCuBFGS), "CaCuLBFGS": ours(cacute.CaCuLBFGS)}
SCIPY = {
    "BFGS": _scipy("BFGS"),
    "L-BFGS-B": _scipy("L-BFGS-B", ftol=0, maxfun=ENDLESS, maxcor=30),
}


def losses_of(solver: Solver, problem: Problem, budget: int) -> list[float]:
    """The loss at each evaluation, which is infinite where it is not a number."""
    losses: list[float] = []

    def recorded(x: Vector) -> tuple[float, Vector]:
        if len(losses) == budget:
            raise Finished
        loss, gradient = problem.function(x)
        losses.append(loss if math.isfinite(loss) else math.inf)
        return loss, gradient

    with contextlib.suppress(Finished), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solver(replace(problem, function=recorded))
    return losses


def evaluations_to(losses: list[float], goal: float) -> int | None:
    return next((count for count, loss in enumerate(losses, 1) if loss <= goal), None)
