"""Regression on targets as they come, and sharp losses."""

import math

import torch
from torch import Tensor, nn

from tasks.data import fashion
from tasks.task import Task, perceptron, squared_error, task_on


def _friedman(rows: int = 40_000) -> tuple[Tensor, Tensor]:
    """Friedman's first function of ten inputs, with unit noise. Its mean is 14."""
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(10, rows, generator=generator)
    y = 10 * torch.sin(math.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]
    return (x.T - 0.5) * math.sqrt(12), (y + torch.randn(rows, generator=generator))[:, None]


def large_targets() -> Task:
    """Targets near 20,000."""
    inputs, targets = _friedman()
    data = inputs, 1400 * targets
    return task_on(
        data, lambda: perceptron(10, 64, 64, 1), squared_error, batch_size=64, steps=1500
    )


def raw_units() -> Task:
    """The absolute error of targets near 500, from inputs whose sizes run from 0.1 to 10."""
    inputs, targets = _friedman()
    data = (inputs + 1) * torch.logspace(-1, 1, 10).roll(3), 20 * targets + 200

    def loss(model: nn.Module, inputs: Tensor, targets: Tensor) -> Tensor:
        return nn.functional.l1_loss(model(inputs), targets)

    def make() -> nn.Module:
        return perceptron(10, 128, 128, 1, activation=nn.SiLU)

    return task_on(data, make, loss, batch_size=128, steps=2000)


def contrastive() -> Task:
    """Matches the halves of pictures, by their cosine at a temperature of 0.02."""

    def loss(towers: nn.ModuleList, pictures: Tensor) -> Tensor:
        top, bottom = (
            nn.functional.normalize(tower(half))
            for tower, half in zip(towers, pictures.chunk(2, dim=2), strict=True)
        )
        return nn.functional.cross_entropy(top @ bottom.T / 0.02, torch.arange(len(top)))

    def make() -> nn.Module:
        return nn.ModuleList(perceptron(98, 128, 32) for _ in range(2))

    return task_on(fashion(14)[:1], make, loss, batch_size=128, steps=1000, held_out=2000)


def worst_error() -> Task:
    """A smooth maximum of the batch's errors, by log-sum-exp."""
    inputs, targets = _friedman()

    def loss(model: nn.Module, inputs: Tensor, targets: Tensor) -> Tensor:
        errors = (model(inputs) - targets).abs().view(-1, 32)
        return 0.05 * torch.logsumexp(errors / 0.05, 1).mean()

    def make() -> nn.Module:
        return perceptron(10, 64, 64, 1, activation=nn.Tanh)

    return task_on((inputs, (targets - 14) / 5), make, loss, batch_size=256, steps=1500)
