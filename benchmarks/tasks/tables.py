"""Embedding tables, and linear models that start at zero."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_svmlight_file
from torch import Tensor, nn

from tasks.data import fashion, word_codes
from tasks.task import Batch, Task, cross_entropy, perceptron, split_rows, squared_error, task_on


class _Factors(nn.Module):
    def __init__(self, rows: int, columns: int, rank: int) -> None:
        super().__init__()
        self.rows = nn.Embedding(rows, rank)
        self.columns = nn.Embedding(columns, rank)

    def forward(self, pairs: Tensor) -> Any:
        return (self.rows(pairs[:, 0]) * self.columns(pairs[:, 1])).sum(1)


def factorisation() -> Task:
    """Noisy entries of a random matrix of rank 8."""
    generator = torch.Generator().manual_seed(0)
    rows, columns = torch.randn(2, 1000, 8, generator=generator)
    pairs = torch.randint(1000, (200_000, 2), generator=generator)
    entries = (rows[pairs[:, 0]] * columns[pairs[:, 1]]).sum(1) / 2
    data = pairs, entries + 0.5 * torch.randn(len(pairs), generator=generator)
    return task_on(
        data, lambda: _Factors(1000, 1000, 16), squared_error, batch_size=512, steps=1500
    )


def word_vectors() -> Task:
    """A word from the mean vector of its four neighbours, among the 1,000 most common."""
    windows = word_codes(1000).unfold(0, 5, 1)

    def make() -> nn.Module:
        return nn.Sequential(nn.EmbeddingBag(1000, 32), nn.Linear(32, 1000))

    data = windows[:, [0, 1, 3, 4]], windows[:, 2]
    return task_on(data, make, cross_entropy, batch_size=128, steps=1500)


class _SparseLinear(nn.Module):
    def __init__(self, features: int, classes: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(features, classes))

    def forward(self, rows: Tensor) -> Any:
        return torch.sparse.mm(rows, self.weight)


def news20(data_dir: Path) -> Task:
    """Softmax regression on the raw counts of words."""
    matrix, labels = load_svmlight_file(str(data_dir / "news20.bz2"), dtype=np.float32)
    classes = torch.from_numpy(labels).long() - 1
    training, held_out = split_rows(len(classes), len(classes) // 5)

    def select(rows: Tensor) -> Batch:
        part = matrix[rows.numpy()].tocoo()
        indices = torch.from_numpy(np.stack([part.row, part.col]))
        counts = torch.sparse_coo_tensor(
            indices, part.data, part.shape, is_coalesced=True, check_invariants=False
        )
        return counts, classes[rows]

    return Task(
        lambda: _SparseLinear(matrix.shape[1], 20),
        cross_entropy,
        len(training),
        lambda rows: select(training[rows]),
        select(held_out),
        batch_size=256,
        steps=200,
    )


def softmax_from_zero() -> Task:
    def make() -> nn.Module:
        model = perceptron(784, 10)
        for parameter in model.parameters():
            nn.init.zeros_(parameter)
        return model

    return task_on(fashion(), make, cross_entropy, batch_size=16, steps=10_000)
