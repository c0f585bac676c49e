"""Logistic and softmax regression as PyTorch losses."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from harness import L2
from log_sum_exp import Loss
from sklearn.datasets import load_svmlight_file


class _SparseProduct(torch.autograd.Function):
    """With a stored transpose, since PyTorch's own backward would make one at each call."""

    @staticmethod
    def forward(context: Any, matrices: Any, dense: torch.Tensor) -> Any:
        context.matrices = matrices
        return matrices[0] @ dense

    @staticmethod
    def backward(context: Any, *seeds: torch.Tensor) -> Any:
        return None, _SparseProduct.apply(context.matrices[::-1], seeds[0].contiguous())


def _csr(matrix: Any) -> torch.Tensor:
    indices = (
        torch.from_numpy(array.astype(np.int32)) for array in (matrix.indptr, matrix.indices)
    )
    return torch.sparse_csr_tensor(
        next(indices), next(indices), torch.from_numpy(matrix.data), matrix.shape
    )


def linear(path: Path) -> tuple[Loss, torch.Tensor]:
    """Returns the loss and the start of logistic or softmax regression."""
    matrix, labels = load_svmlight_file(str(path))
    matrices = _csr(matrix), _csr(matrix.T.tocsr())
    classes = torch.from_numpy(np.unique(labels, return_inverse=True)[1])
    count = int(classes.max()) + 1
    flips = 1.0 - 2.0 * classes.double()

    def loss(x: torch.Tensor) -> torch.Tensor:
        if count == 2:
            fit = torch.nn.functional.softplus(
                flips * _SparseProduct.apply(matrices, x), 1, 40
            ).mean()
        else:
            scores = _SparseProduct.apply(matrices, x.view(-1, count))
            fit = torch.nn.functional.cross_entropy(scores, classes)
        return fit.add(x.dot(x), alpha=L2 / 2)

    return loss, torch.zeros(matrix.shape[1] * (1 if count == 2 else count), dtype=torch.float64)
