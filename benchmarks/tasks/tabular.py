"""Perceptrons on tables of features: very many rows a batch, or very few in all."""

import lzma
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from sklearn.datasets import load_svmlight_file
from torch import Tensor, nn

from tasks.data import fashion
from tasks.task import Task, cross_entropy, perceptron, task_on


def _standardised(source: Any) -> tuple[Tensor, Tensor]:
    matrix, labels = load_svmlight_file(source)
    features = torch.from_numpy(matrix.toarray()).float()
    features = (features - features.mean(0)) / features.std(0).clamp_min(0.1)
    return features, torch.from_numpy(labels == labels.max()).long()


def covertype(data_dir: Path) -> Task:
    """Batches of 2,048 rows."""
    with lzma.open(data_dir / "covtype-100k.xz") as file:
        data = _standardised(file)

    def make() -> nn.Module:
        return perceptron(54, 128, 128, 2)

    return task_on(data, make, cross_entropy, batch_size=2048, steps=400, held_out=10_000)


def _overfitting(data: tuple[Tensor, Tensor], rows: int, *widths: int) -> Task:
    task = task_on(
        data,
        lambda: perceptron(*widths),
        cross_entropy,
        batch_size=32,
        steps=600,
        held_out=len(data[0]) - rows,
    )
    return replace(task, held_out=tuple(column[:3000] for column in task.held_out), stops=30)


def few_pictures() -> Task:
    """500 rows, which the network soon knows by heart."""
    return _overfitting(fashion(14), 500, 196, 128, 10)


def few_pictures_to_end() -> Task:
    return replace(few_pictures(), stops=1)


def small_census(data_dir: Path) -> Task:
    return _overfitting(_standardised(str(data_dir / "a9a")), 800, 123, 128, 64, 2)
