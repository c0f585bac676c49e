"""Targets with no noise, on which the loss falls only as far as the step does."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from tasks.task import Task, perceptron, squared_error, task_on

_POINTS = 32


def _relative_error(model: nn.Module, inputs: Tensor, targets: Tensor) -> Any:
    return ((model(inputs) - targets).norm(dim=1) / targets.norm(dim=1)).mean()


def _random_waves(count: int, seed: int) -> Tensor:
    """Smooth periodic functions, at evenly spaced points."""
    generator = torch.Generator().manual_seed(seed)
    spectra = torch.randn(count, 7, dtype=torch.cfloat, generator=generator)
    waves: Tensor = torch.fft.irfft(spectra / torch.arange(1, 8) ** 1.5, _POINTS, norm="forward")
    return waves


class _FourierLayer(nn.Module):
    def __init__(self, width: int, modes: int = 10) -> None:
        super().__init__()
        self.spectral = nn.Parameter(torch.rand(modes, width, width, dtype=torch.cfloat) / width**2)
        self.local = nn.Linear(width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(hidden, dim=1)[:, : len(self.spectral)].transpose(0, 1)
        mixed = torch.fft.irfft((spectrum @ self.spectral).transpose(0, 1), _POINTS, dim=1)
        return nn.functional.gelu(mixed + self.local(hidden))


def fourier_operator() -> Task:
    """A Fourier neural operator, with complex weights, learns Burgers' equation."""
    first = last = _random_waves(5000, 0)
    waves = torch.arange(_POINTS // 2 + 1)
    for _ in range(100):
        change = -0.5j * waves * torch.fft.rfft(last**2)
        last = torch.fft.irfft((torch.fft.rfft(last) + change / 200) * (-(waves**2) / 800).exp())

    def make() -> nn.Module:
        layers = (_FourierLayer(12) for _ in range(2))
        return nn.Sequential(nn.Linear(1, 12), *layers, nn.Linear(12, 1), nn.Flatten())

    data = first[..., None], last
    return task_on(data, make, _relative_error, batch_size=16, steps=1000, held_out=500)


class _BranchAndTrunk(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.branch = perceptron(_POINTS, 64, 64, 24, activation=nn.GELU)
        self.trunk = perceptron(4, 64, 64, 24, activation=nn.Tanh)
        places = torch.linspace(0, math.pi, _POINTS)[:, None]
        self.places = (places * torch.arange(1, 5)).cos()

    def forward(self, functions: Tensor) -> Any:
        return self.branch(functions) @ self.trunk(self.places).T


def deep_operator() -> Task:
    """A DeepONet learns the swing of a driven pendulum, by its relative error."""
    forces = _random_waves(20_000, 1)
    angle, speed = torch.zeros(2, len(forces))
    swings = []
    for force in forces.T:
        speed = speed + (force - 2 * angle.sin()) / 16
        angle = angle + speed / 16
        swings.append(angle)
    data = forces, torch.stack(swings, 1)
    return task_on(data, _BranchAndTrunk, _relative_error, batch_size=64, steps=2000)


class _MessagePassing(nn.Module):
    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.entry = nn.Linear(4, width)
        self.messages = nn.ModuleList(nn.Linear(width, width) for _ in range(3))
        self.updates = nn.ModuleList(nn.Linear(2 * width, width) for _ in range(3))
        self.exit = nn.Linear(width, 1)

    def forward(self, graphs: Tensor) -> Any:
        features, links = graphs.split([4, graphs.shape[1]], 2)
        hidden = self.entry(features)
        for message, update in zip(self.messages, self.updates, strict=True):
            received = links @ message(hidden).relu()
            hidden = hidden + update(torch.cat([hidden, received], 2)).relu()
        return self.exit(hidden)


def graph_network() -> Task:
    """Each node's target depends on its neighbours, and on theirs."""
    generator = torch.Generator().manual_seed(0)
    features = torch.randn(10_000, 12, 4, generator=generator)
    links = (torch.rand(10_000, 12, 12, generator=generator) < 0.3).float().triu(1)
    links = (links + links.mT) / 3
    near = links @ features
    targets = (near[..., :1] * features[..., 1:2]).tanh() + links @ near[..., 2:3].abs()
    data = torch.cat([features, links], 2), targets
    return task_on(data, _MessagePassing, squared_error, batch_size=16, steps=1000, held_out=1000)


def robot_arm() -> Task:
    """Where the tip of an arm of four joints lies."""
    angles = 3 * torch.rand(50_000, 4, generator=torch.Generator().manual_seed(0)) - 1.5
    headings = angles.cumsum(1)
    tips = torch.stack([headings.cos().sum(1), headings.sin().sum(1)], 1)

    def make() -> nn.Module:
        return perceptron(4, 96, 96, 96, 2)

    return task_on((angles, tips), make, squared_error, batch_size=128, steps=2500)


def long_regression() -> Task:
    """A small network copies a smaller one, for many steps."""
    generator = torch.Generator().manual_seed(0)
    inputs = hidden = torch.randn(100_000, 6, generator=generator)
    for shape in pairwise([6, 8, 1]):
        hidden = (hidden @ torch.randn(shape, generator=generator) / 2).tanh()

    def make() -> nn.Module:
        return perceptron(6, 32, 32, 1, activation=nn.Tanh)

    return task_on((inputs, hidden), make, squared_error, batch_size=32, steps=8000)


def forecaster() -> Task:
    """Eight more values of Mackey and Glass's chaotic series, from the last 32."""
    series = [1.2] * 18
    while len(series) < 90_000:
        series.append(0.9 * series[-1] + 0.2 * series[-18] / (1 + series[-18] ** 10))
    windows = (4 * torch.tensor(series[500::3]) - 3.6).unfold(0, 40, 1)

    def loss(model: nn.Module, past: Tensor, future: Tensor) -> Tensor:
        return nn.functional.l1_loss(model(past), future)

    data = windows[:, :32], windows[:, 32:]
    return task_on(data, lambda: perceptron(32, 64, 64, 8), loss, batch_size=64, steps=2000)


class _Gaussian(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.mean = nn.Parameter(torch.zeros(size))
        self.log_scale = nn.Parameter(torch.zeros(size))


def variational_inference() -> Task:
    """The divergence from a narrow Gaussian posterior, estimated from random draws."""
    generator = torch.Generator().manual_seed(0)
    centre = torch.randn(20, generator=generator)
    scale = torch.logspace(-2.5, -1, 20)

    def loss(model: _Gaussian, draws: Tensor) -> Tensor:
        points = model.mean + model.log_scale.exp() * draws
        misfit = ((points - centre) / scale).square() - draws.square()
        return (misfit / 2 + scale.log() - model.log_scale).sum(1).mean()

    draws = torch.randn(100_000, 20, generator=generator)
    return task_on((draws,), lambda: _Gaussian(20), loss, batch_size=4, steps=3000, held_out=50_000)
