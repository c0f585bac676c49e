"""Physics-informed networks, trained for equal times on equations with known solutions."""

import contextlib
import math
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import cacute
import torch
from harness import Harness
from torch import Tensor, cos, exp, nn, pi, sin
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from fits.broyden import self_scaled_broyden
from fits.solvers import ENDLESS, LOSS_SCALE, Finished, Problem, Vector, endless_torch_lbfgs

SECONDS = 10.0
SEEDS = range(3)
Closure = Callable[[], Tensor]
Trainer = Callable[[list[nn.Parameter], Closure], None]


def _derivatives(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0].T


def _oscillator(u: Tensor, points: Tensor) -> Tensor:
    velocity = _derivatives(u, points)[0]
    return (_derivatives(velocity, points)[0] + 2 * velocity) / 65 + u


def _heat(u: Tensor, points: Tensor) -> Tensor:
    u_x, u_t = _derivatives(u, points)
    return torch.sub(u_t, _derivatives(u_x, points)[0], alpha=1 / pi**2)


def _burgers(u: Tensor, points: Tensor) -> Tensor:
    u_x, u_t = _derivatives(u, points)
    return torch.sub(u_t + u * u_x, _derivatives(u_x, points)[0], alpha=0.1)


def _burgers_solution(points: Tensor) -> Tensor:
    """By the Cole-Hopf transform of a decaying cosine."""
    x, decay = points[:, 0], exp(-0.1 * pi**2 * (points[:, 1] + 1))
    return 0.2 * pi * decay * sin(pi * x) / (1.5 + decay * cos(pi * x))


@dataclass(frozen=True)
class Equation:
    """On [-1, 1], or on its square with time last. The solution gives the boundary's values."""

    dimensions: int
    residual: Callable[[Tensor, Tensor], Tensor]
    solution: Callable[[Tensor], Tensor]


EQUATIONS = {
    "oscillator": Equation(1, _oscillator, lambda p: exp(-p[:, 0] - 1) * cos(8 * p[:, 0])),
    "heat": Equation(2, _heat, lambda p: sin(pi * p[:, 0]) * exp(-p[:, 1] - 1)),
    "Burgers": Equation(2, _burgers, _burgers_solution),
}


def _boundary(dimensions: int) -> Tensor:
    if dimensions == 1:
        return torch.tensor([[-1.0], [1.0]], dtype=torch.float64)
    line = torch.linspace(-1, 1, 32, dtype=torch.float64)
    ends = line[[0, -1]]
    return torch.cat([torch.cartesian_prod(ends, line), torch.cartesian_prod(line, ends[:1])])


def _grid(dimensions: int, count: int) -> Tensor:
    line = torch.linspace(-1, 1, round(count ** (1 / dimensions)), dtype=torch.float64)
    return torch.cartesian_prod(*[line] * dimensions).view(-1, dimensions)


def error_after(train: Trainer, equation: Equation, seed: int, seconds: float) -> float:
    """The relative L2 error on a finer grid, at the lowest loss that the training has seen."""
    torch.manual_seed(seed)
    layers = nn.Linear(equation.dimensions, 22), nn.Linear(22, 22), nn.Linear(22, 1)
    network = nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2]).double()
    parameters = list(network.parameters())
    inside = _grid(equation.dimensions, 128 if equation.dimensions == 1 else 400).requires_grad_()
    boundary = _boundary(equation.dimensions)
    given = equation.solution(boundary)
    lowest, best = math.inf, parameters_to_vector(parameters)
    end = time.perf_counter() + seconds

    def closure() -> Tensor:
        nonlocal lowest, best
        if time.perf_counter() > end:
            raise Finished
        loss: Tensor = equation.residual(network(inside)[:, 0], inside).square().mean()
        loss = loss.add((network(boundary)[:, 0] - given).square().mean())
        if loss.item() < lowest:
            lowest, best = loss.item(), parameters_to_vector(parameters).detach()
        return loss

    with contextlib.suppress(Finished), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        train(parameters, closure)
    vector_to_parameters(best, parameters)
    points = _grid(equation.dimensions, 10_000)
    exact = equation.solution(points)
    return float(((network(points)[:, 0] - exact).norm() / exact.norm()).item())


def _ours(method: type[cacute.Optimizer], parameters: list[nn.Parameter], loss: Closure) -> None:
    method(parameters, max_iter=ENDLESS).step(loss)


def _broyden(unit_first_trial: bool, parameters: list[nn.Parameter], loss: Closure) -> None:
    def function(x: Vector) -> tuple[float, Vector]:
        vector_to_parameters(torch.from_numpy(x), parameters)
        value = loss()
        return value.item(), parameters_to_vector(torch.autograd.grad(value, parameters)).numpy()

    start = parameters_to_vector(parameters).detach().numpy()
    self_scaled_broyden(Problem(function, start), unit_first_trial)


def _torch_lbfgs(parameters: list[nn.Parameter], loss: Closure) -> None:
    optimizer = endless_torch_lbfgs(parameters)

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss() * LOSS_SCALE
        value.backward(inputs=parameters)
        return value

    while True:
        optimizer.step(closure)


TRAINERS: dict[str, Trainer] = {
    "CaCuBFGS": partial(_ours, cacute.CaCuBFGS),
    "CaCuLBFGS": partial(_ours, cacute.CaCuLBFGS),
    "Broyden, SciPy's first trial": partial(_broyden, False),
    "Broyden, unit first trial": partial(_broyden, True),
    "torch.optim.LBFGS": _torch_lbfgs,
}


def compare(harness: Harness) -> None:
    for train in TRAINERS.values():
        # So that what each imports on first use is not timed.
        error_after(train, EQUATIONS["heat"], 0, 0.1)
    errors = {
        f"{name}, seed {seed}": [
            error_after(train, equation, seed, SECONDS) for train in TRAINERS.values()
        ]
        for name, equation in EQUATIONS.items()
        for seed in SEEDS
    }
    errors["geometric mean"] = [
        statistics.geometric_mean(column) for column in zip(*errors.values(), strict=True)
    ]
    harness.report("physics", ["", *TRAINERS], [[name, *row] for name, row in errors.items()])
