"""Parameters in physical units, fitted to noisy readings."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from tasks.data import picture_points
from tasks.task import Task, squared_error, task_on


class _Formula(nn.Module):
    def __init__(self, formula: Callable[..., Tensor], values: list[Any]) -> None:
        super().__init__()
        self.formula = formula
        self.unknowns = nn.ParameterList(torch.as_tensor(value).clone() for value in values)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.formula(inputs, *self.unknowns)


def _fit(
    formula: Callable[..., Tensor], inputs: Tensor, truth: list[Any], start: list[Any], noise: float
) -> Task:
    exact = _Formula(formula, truth)(inputs).detach()
    readings = exact + noise * torch.randn(exact.shape, generator=torch.Generator().manual_seed(1))
    task = task_on(
        (inputs, readings),
        lambda: _Formula(formula, start),
        squared_error,
        batch_size=64,
        steps=600,
    )
    gaps = (torch.as_tensor(end - begin) for begin, end in zip(start, truth, strict=True))
    return replace(task, units=tuple(float(gap.square().mean().sqrt()) for gap in gaps))


def _uniform(*shape: int, seed: int = 0) -> Tensor:
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed))


def decay_curve() -> Task:
    def formula(time: Tensor, amplitude: Tensor, lifetime: Tensor) -> Tensor:
        return amplitude * (-time / lifetime).exp()

    return _fit(formula, 3e-3 * _uniform(20_000), [2e-3, 5e-4], [1.2e-3, 8e-4], noise=2e-5)


def spring() -> Task:
    """The force of a damped spring with a slack, from its stretch and speed."""

    def formula(inputs: Tensor, stiffness: Tensor, damping: Tensor, slack: Tensor) -> Tensor:
        return stiffness * (0.1 * inputs[:, 0] - slack) + damping * (4 * inputs[:, 1] - 2)

    return _fit(formula, _uniform(20_000, 2), [2e3, 12.0, 0.025], [1.2e3, 30.0, 0.01], noise=1)


def beacons() -> Task:
    """The places of 30 beacons in a field 5 km from the origin, and their clocks' common lag."""
    places = 5000 + 100 * _uniform(30, 2, seed=2)

    def formula(receivers: Tensor, places: Tensor, lag: Tensor) -> Any:
        return (receivers[:, None] - places).norm(dim=2) + 343 * lag

    start = places + 20 * _uniform(30, 2, seed=3) - 10
    return _fit(
        formula, 5000 + 100 * _uniform(20_000, 2), [places, 0.012], [start, 0.02], noise=0.3
    )


def shifted_splats() -> Task:
    """A picture as a sum of 100 Gaussians, in a scene that lies 10 from the origin."""

    def formula(points: Tensor, centres: Tensor, log_widths: Tensor, shades: Tensor) -> Tensor:
        offsets = (points[:, None] - centres) / log_widths.exp()
        return (-offsets.square().sum(2) / 2).exp() @ shades

    def make() -> nn.Module:
        widths = torch.full((100, 2), -3.0)
        return _Formula(formula, [10 + torch.rand(100, 2), widths, 0.2 * torch.rand(100, 1)])

    points, shades = picture_points(2)
    task = task_on((points + 10, shades), make, squared_error, batch_size=128, steps=800)
    return replace(task, units=(0.1, 1, 0.3))
