"""New models that start faint, loud, constant, or with the look of trained ones."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from tasks.data import fashion, picture_points
from tasks.task import Task, cross_entropy, perceptron, squared_error, task_on


def _mlp_from(start: Callable[[Tensor], Tensor]) -> Task:
    """`start` makes each matrix from the usual one."""

    def make() -> nn.Module:
        model = perceptron(196, 128, 128, 10)
        for parameter in model.parameters():
            if parameter.dim() == 2:
                parameter.data = start(parameter.detach())
        return model

    return task_on(fashion(14), make, cross_entropy, batch_size=64, steps=600)


def faint_mlp() -> Task:
    return _mlp_from(lambda usual: 1e-4 * torch.randn_like(usual))


def dim_mlp() -> Task:
    return _mlp_from(lambda usual: 3e-4 * torch.randn_like(usual))


def dusky_mlp() -> Task:
    """A little too large to count as zero."""
    return _mlp_from(lambda usual: 1.5e-3 * torch.randn_like(usual))


def loud_mlp() -> Task:
    return _mlp_from(lambda usual: 10 * usual)


def low_rank_mlp() -> Task:
    def start(usual: Tensor) -> Tensor:
        product = torch.randn(usual.shape[0], 8) @ torch.randn(8, usual.shape[1])
        return product * (usual.std() / product.std())

    return _mlp_from(start)


def mirrored_mlp() -> Task:
    def start(usual: Tensor) -> Tensor:
        half = usual[: len(usual) // 2]
        return torch.cat([half, -half])

    return _mlp_from(start)


def identity_mlp() -> Task:
    return _mlp_from(lambda usual: torch.eye(*usual.shape))


def faint_table() -> Task:
    """A table from ±1e-6 and a small network learn a noisy random target for each row."""
    generator = torch.Generator().manual_seed(0)
    targets = torch.randn(4096, 2, generator=generator)
    rows = torch.randint(4096, (200_000,), generator=generator)
    data = rows, targets[rows] + 0.2 * torch.randn(len(rows), 2, generator=generator)

    def make() -> nn.Module:
        table = nn.Embedding(4096, 8)
        nn.init.uniform_(table.weight, -1e-6, 1e-6)
        return nn.Sequential(table, perceptron(8, 32, 2))

    return task_on(data, make, squared_error, batch_size=256, steps=800)


class _HashGrid(nn.Module):
    """Four grids of features from ±1e-4, with bilinear weights, before a small network."""

    def __init__(self) -> None:
        super().__init__()
        self.tables = nn.ParameterList(2e-4 * torch.rand(2048, 2) - 1e-4 for _ in range(4))
        self.network = perceptron(8, 32, 1)

    def forward(self, points: Tensor) -> Any:
        corners = torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]])
        features = []
        for level, table in enumerate(self.tables):
            place = points[:, None] * 8 * 2**level
            cells = place.long() + corners
            rows = (cells[..., 0] ^ cells[..., 1] * 2654435761) % len(table)
            weights = (1 - (place - cells).abs()).prod(2, keepdim=True)
            features.append((weights * table[rows]).sum(1))
        return self.network(torch.cat(features, 1))


def hash_grid() -> Task:
    return task_on(picture_points(4), _HashGrid, squared_error, batch_size=256, steps=600)


class _FeaturePlanes(nn.Module):
    """Three planes of features from ±1e-4, and a network from 0.002."""

    def __init__(self) -> None:
        super().__init__()
        self.planes = nn.ParameterList(
            2e-4 * torch.rand(side * side, 4) - 1e-4 for side in (8, 24, 64)
        )
        self.network = perceptron(12, 48, 1, activation=nn.GELU)
        for parameter in self.network.parameters():
            nn.init.normal_(parameter, std=0.002)

    def forward(self, points: Tensor) -> Any:
        features = []
        for plane in self.planes:
            side = math.isqrt(len(plane))
            cells = (points * side).long()
            features.append(plane[cells[:, 0] * side + cells[:, 1]])
        return self.network(torch.cat(features, 1))


def feature_planes() -> Task:
    return task_on(picture_points(3), _FeaturePlanes, squared_error, batch_size=256, steps=1000)


def _faint(layer: nn.Linear) -> nn.Linear:
    for parameter in layer.parameters():
        nn.init.normal_(parameter, std=1e-6)
    return layer


class _GatedDenoiser(nn.Module):
    """Blocks with adaptive layer norms, whose gates and output start at 1e-6."""

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.entry = nn.Linear(49, width)
        self.condition = nn.Sequential(nn.Linear(8, 32), nn.SiLU())
        self.blocks = nn.ModuleList(
            perceptron(width, width, width, activation=nn.GELU) for _ in range(3)
        )
        self.gates = nn.ModuleList(_faint(nn.Linear(32, 3 * width)) for _ in range(3))
        self.exit = _faint(nn.Linear(width, 49))

    def forward(self, pixels: Tensor, angle: Tensor) -> Any:
        hidden = self.entry(pixels)
        condition = self.condition((angle * torch.arange(8)).cos())
        for block, gates in zip(self.blocks, self.gates, strict=True):
            shift, scale, gate = gates(condition).chunk(3, 1)
            normal = nn.functional.layer_norm(hidden, hidden.shape[1:])
            hidden = hidden + gate * block(normal * (1 + scale) + shift)
        return self.exit(hidden)


def faint_gates() -> Task:
    def loss(model: nn.Module, pixels: Tensor) -> Tensor:
        angle = torch.rand(len(pixels), 1) * torch.pi / 2
        noise = torch.randn_like(pixels)
        mixed = angle.cos() * (2 * pixels - 1) + angle.sin() * noise
        return nn.functional.mse_loss(model(mixed, angle), noise)

    return task_on((fashion(7)[0].flatten(1),), _GatedDenoiser, loss, batch_size=64, steps=600)


class _ScaledFactors(nn.Module):
    """A linear classifier as a product of rank 16. One factor and the gains start constant."""

    def __init__(self) -> None:
        super().__init__()
        self.gains = nn.Parameter(torch.ones(1, 196))
        self.first = nn.Parameter(torch.full((196, 16), 0.01))
        self.second = nn.Linear(16, 10)

    def forward(self, pictures: Tensor) -> Any:
        return self.second((pictures.flatten(1) * self.gains) @ self.first)


def constant_factors() -> Task:
    return task_on(fashion(14), _ScaledFactors, cross_entropy, batch_size=64, steps=1000)
