"""The mini-batch tasks."""

import gzip
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_svmlight_file
from torch import nn


@dataclass(frozen=True)
class Task:
    make_model: Callable[[], nn.Module]
    rows: int
    batch: Callable[[torch.Tensor], tuple[torch.Tensor, torch.Tensor]]
    """The inputs and targets of these training rows."""
    test: tuple[torch.Tensor, torch.Tensor]
    samples: int
    """How many rows a run sees."""
    batch_size: int = 256
    is_scored_by_loss: bool = False

    def score(self, model: nn.Module) -> float:
        """The test accuracy in percent, or the test loss."""
        inputs, targets = self.test
        with torch.no_grad():
            scores = model.eval()(inputs)
        if self.is_scored_by_loss:
            return nn.functional.cross_entropy(scores, targets).item()
        return 100 * float(scores.argmax(1).eq(targets).double().mean())


def _fashion_set(name: str) -> tuple[torch.Tensor, torch.Tensor]:
    def read(kind: str, header: int) -> torch.Tensor:
        path = Path(f"/usr/share/datasets/fashion-mnist/{name}-{kind}-ubyte.gz")
        return torch.frombuffer(bytearray(gzip.decompress(path.read_bytes())), dtype=torch.uint8)[
            header:
        ]

    return read("images-idx3", 16).view(-1, 1, 28, 28) / 255, read("labels-idx1", 8).long()


def _fashion(make_model: Callable[[], nn.Module], epochs: int) -> Task:
    images, labels = _fashion_set("train")
    count = len(labels)
    return Task(
        make_model,
        count,
        lambda rows: (images[rows], labels[rows]),
        _fashion_set("t10k"),
        epochs * count,
    )


def make_mlp() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))


def _make_cnn() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 3, 2, 1), nn.BatchNorm2d(8), nn.ReLU()),
        *(nn.Conv2d(8, 16, 3, 2, 1), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Flatten(), nn.Dropout(0.1), nn.Linear(784, 10)),
    )


class _SparseLinear(nn.Module):
    def __init__(self, features: int, classes: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(features, classes))

    def forward(self, rows: torch.Tensor) -> Any:
        return torch.sparse.mm(rows, self.weight)


def _news20(data_dir: Path) -> Task:
    """Softmax regression on the raw counts. A random fifth is held out."""
    matrix, labels = load_svmlight_file(str(data_dir / "news20.bz2"), dtype=np.float32)
    classes = torch.from_numpy(labels).long() - 1
    # The file cycles through its classes, so a regular stride would hold whole classes out.
    shuffled = torch.randperm(len(classes), generator=torch.Generator().manual_seed(0))
    held_out, training = shuffled[: len(classes) // 5], shuffled[len(classes) // 5 :]

    def select(rows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        part = matrix[rows.numpy()].tocoo()
        indices = torch.from_numpy(np.stack([part.row, part.col]))
        return torch.sparse_coo_tensor(indices, part.data, part.shape, is_coalesced=True), classes[
            rows
        ]

    return Task(
        lambda: _SparseLinear(matrix.shape[1], 20),
        len(training),
        lambda rows: select(training[rows]),
        select(held_out),
        4 * len(training),
    )


class _ByteTransformer(nn.Module):
    def __init__(self, context: int, width: int = 64) -> None:
        super().__init__()
        self.embedding = nn.Embedding(128, width)
        self.position = nn.Parameter(torch.randn(context, width))
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 2 * width, 0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 128))
        self.mask = nn.Transformer.generate_square_subsequent_mask(context)

    def forward(self, tokens: torch.Tensor) -> Any:
        hidden = self.embedding(tokens) + self.position
        for layer in self.layers:
            hidden = layer(hidden, self.mask, is_causal=True)
        return self.head(hidden).flatten(0, 1)


def _text(context: int = 32) -> Task:
    """Next-character prediction on Debian's fortunes. Every fiftieth window is held out."""
    files = sorted(
        p for p in Path("/usr/share/games/fortunes").iterdir() if p.is_file() and not p.suffix
    )
    text = torch.frombuffer(bytearray(b"".join(p.read_bytes() for p in files)), dtype=torch.uint8)
    windows = text.long().clamp_max(127).unfold(0, context + 1, context + 1)
    training = windows[torch.arange(len(windows)) % 50 != 0]

    def split(rows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return rows[:, :-1], rows[:, 1:].flatten()

    return Task(
        lambda: _ByteTransformer(context),
        len(training),
        lambda rows: split(training[rows]),
        split(windows[::50]),
        samples=400 * 32,
        batch_size=32,
        is_scored_by_loss=True,
    )


def load_task(name: str, data_dir: Path) -> Task:
    loaders: dict[str, Callable[[], Task]] = {
        "mlp": lambda: _fashion(make_mlp, 5),
        "cnn": lambda: _fashion(_make_cnn, 1),
        "news20": lambda: _news20(data_dir),
        "text": _text,
    }
    return loaders[name]()
