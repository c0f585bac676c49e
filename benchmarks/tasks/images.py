"""Classifiers of Fashion-MNIST, from scratch."""

from typing import Any

import transformers
from torch import Tensor, nn

from tasks.data import fashion
from tasks.task import Task, cross_entropy, perceptron, task_on


def make_mlp() -> nn.Module:
    return perceptron(784, 128, 10)


def mlp() -> Task:
    return task_on(fashion(), make_mlp, cross_entropy, batch_size=256, steps=800)


def deep_mlp() -> Task:
    def make() -> nn.Module:
        return perceptron(196, *[96] * 5, 10)

    return task_on(fashion(14), make, cross_entropy, batch_size=32, steps=4000)


def wide_mlp() -> Task:
    def make() -> nn.Module:
        return perceptron(196, 1024, 1024, 10, activation=nn.GELU)

    return task_on(fashion(14), make, cross_entropy, batch_size=64, steps=200)


def large_batches() -> Task:
    def make() -> nn.Module:
        return perceptron(196, 1024, 10)

    return task_on(fashion(14), make, cross_entropy, batch_size=1024, steps=120)


def small_batches() -> Task:
    def make() -> nn.Module:
        return perceptron(49, 64, 10)

    return task_on(fashion(7), make, cross_entropy, batch_size=8, steps=20_000)


def batch_norm_cnn() -> Task:
    def make() -> nn.Module:
        return nn.Sequential(
            *(nn.Conv2d(1, 16, 3, 2, 1), nn.BatchNorm2d(16), nn.ReLU()),
            *(nn.Conv2d(16, 32, 3, 2, 1), nn.BatchNorm2d(32), nn.ReLU()),
            *(nn.Flatten(), nn.Dropout(0.1), nn.Linear(512, 10)),
        )

    return task_on(fashion(14), make, cross_entropy, batch_size=64, steps=800)


def plain_cnn() -> Task:
    def make() -> nn.Module:
        return nn.Sequential(
            *(nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 16, 3, 2), nn.ReLU()),
            perceptron(400, 64, 10),
        )

    return task_on(fashion(14), make, cross_entropy, batch_size=32, steps=1500)


class _Residual(nn.Sequential):
    def forward(self, hidden: Tensor) -> Any:
        return hidden + super().forward(hidden)


def deep_residual() -> Task:
    def make() -> nn.Module:
        blocks = (_Residual(nn.LayerNorm(48), perceptron(48, 96, 48)) for _ in range(16))
        return nn.Sequential(perceptron(196, 48), *blocks, nn.LayerNorm(48), nn.Linear(48, 10))

    return task_on(fashion(14), make, cross_entropy, batch_size=32, steps=500)


def vision_transformer() -> Task:
    config = transformers.ViTConfig(
        hidden_size=48,
        intermediate_size=96,
        num_hidden_layers=2,
        num_attention_heads=2,
        image_size=12,
        patch_size=4,
        num_channels=1,
    )
    config.num_labels = 10

    def loss(model: nn.Module, pictures: Tensor, labels: Tensor) -> Tensor:
        return nn.functional.cross_entropy(model(pictures).logits, labels)

    def make() -> nn.Module:
        return transformers.ViTForImageClassification(config)

    return task_on(fashion(12), make, loss, batch_size=32, steps=700)


def separable_cnn() -> Task:
    """Depthwise and pointwise convolutions, with BatchNorm."""

    def block() -> nn.Module:
        depthwise = nn.Conv2d(24, 24, 3, padding=1, groups=24)
        pointwise = nn.Conv2d(24, 48, 1), nn.ReLU(), nn.Conv2d(48, 24, 1)
        return _Residual(depthwise, nn.BatchNorm2d(24), *pointwise)

    def make() -> nn.Module:
        return nn.Sequential(nn.Conv2d(1, 24, 4, 4), block(), block(), perceptron(384, 10))

    return task_on(fashion(16), make, cross_entropy, batch_size=32, steps=800)
