"""The cost of a step and of reading, and how both grow."""

import statistics
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import cacute
import numpy as np
import torch
from harness import L2, Harness, seconds_of, using_threads
from scipy.special import expit
from sklearn.datasets import load_svmlight_file
from tasks.images import make_mlp


def _numpy_step_seconds(path: Path) -> float:
    """A CaCuAdGD step in the quadratic regime, with the same two products and one trial."""
    matrix, labels = load_svmlight_file(str(path))
    matrix = matrix.multiply(labels[:, None]).tocsr()
    transposed = matrix.T.tocsr()
    x, margins = np.zeros(matrix.shape[1]), np.zeros(matrix.shape[0])

    def step() -> Any:
        nonlocal x, margins
        wrong = expit(-margins)
        gradient = L2 * x - transposed @ wrong / len(wrong)
        change = matrix @ gradient
        squared_norm = gradient @ gradient
        curvature = (wrong * (1 - wrong) * change * change).mean() + L2 * squared_norm
        size = 4 * 0.7 / 3 * squared_norm / curvature
        x, margins = x - size * gradient, margins - size * change
        losses = np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0)
        return losses.mean() + L2 / 2 * x @ x

    return statistics.median(seconds_of(step) for _ in range(401))


def _binding_seconds() -> tuple[float, float]:
    """An MLP step, and the Python layer's share: the same call when the core has nothing to do."""
    model = make_mlp()
    images, labels = torch.rand(256, 784), torch.randint(10, (256,))
    optimizer = cacute.CaCuAdGD(model.parameters())
    step = partial(optimizer.step, lambda: torch.nn.functional.cross_entropy(model(images), labels))
    whole = statistics.median(seconds_of(step) for _ in range(201))
    model.requires_grad_(False)
    constant = torch.zeros(())
    idle = partial(optimizer.step, lambda: constant)
    return statistics.median(seconds_of(idle) for _ in range(201)), whole


def _step_seconds(harness: Harness) -> dict[str, tuple[float, float]]:
    mlp = harness.measure("mlp-step")
    closed = harness.measure("closed-form-step", harness.data_dir / "w8a")
    return {
        "MLP step, over its bare autograd calls": (mlp["step"], mlp["floor"]),
        "w8a step, over its two sparse products": (closed["step"], closed["floor"]),
        "w8a step, over NumPy and SciPy": (
            closed["step"],
            _numpy_step_seconds(harness.data_dir / "w8a"),
        ),
        "Python layer, over an MLP step": _binding_seconds(),
    }


def steps(harness: Harness) -> None:
    with using_threads(1):
        on_one = _step_seconds(harness)
    with using_threads(2):
        on_two = _step_seconds(harness)
    rows = [
        [name, 1e3 * ours, 1e3 * other, ours / other, on_two[name][0] / on_two[name][1]]
        for name, (ours, other) in on_one.items()
    ]
    harness.report("steps", ["cost", "ms", "against, ms", "ratio", "on two threads"], rows)


def _write_rows(path: Path, rows: int, features: int) -> None:
    """Writes 20 random values a row, with labels that depend on them."""
    random = np.random.default_rng(0)
    stretch = features // 20
    indices = 1 + stretch * np.arange(20) + random.integers(stretch, size=(rows, 20))
    values = random.normal(size=(rows, 20))
    labels = (random.normal(size=features + 1)[indices] * values).sum(1) > random.normal(size=rows)
    table = np.column_stack([labels, np.stack([indices, values], 2).reshape(rows, -1)])
    np.savetxt(path, table, fmt="%d" + " %d:%.6f" * 20)


def reader(harness: Harness) -> None:
    """Memory is the process's peak, less that of a run on a tiny file."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows"
        _write_rows(path, 34_000, 100_000)
        piece = path.read_bytes()
        path.write_text("1 1:1\n")
        read = partial(harness.with_peak_megabytes, "benchmarks/cacute_benchmarks", "read", path)
        idle = read()[1]
        for copies in (10, 30, 100):
            path.write_bytes(piece * copies)
            seconds, peak = statistics.median_low(
                (run["seconds"], peak) for run, peak in (read() for _ in range(3))
            )
            row: list[object] = [
                round(path.stat().st_size / 1e6),
                seconds,
                round(peak - idle),
                "",
                "",
            ]
            if copies == 10:
                load = partial(load_svmlight_file, str(path))
                theirs = statistics.median(seconds_of(load) for _ in range(3))
                row[-2:] = theirs, theirs / seconds
            rows.append(row)
    harness.report("reader", ["file, MB", "s", "memory, MB", "scikit-learn, s", "speed-up"], rows)


def scaling(harness: Harness) -> None:
    """Memory is the process's peak, less that of a run on a tiny file."""
    shapes = [(100, 20), (50_000, 100_000), (500_000, 100_000), (50_000, 1_000_000)]
    costs: dict[str, list[tuple[float, float]]] = {"cacuadgd": [], "caculbfgs": []}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows"
        for shape in shapes:
            _write_rows(path, *shape)
            for optimizer, measured in costs.items():
                flags = ["--data", path, "--optimizer", optimizer, "--l2", L2, "--steps", 30]
                runs = [
                    harness.with_peak_megabytes("cacute", "train", "--json", *flags)
                    for _ in range(3)
                ]
                measured.append(
                    statistics.median_low(
                        (run["seconds"] / run["steps"], peak) for run, peak in runs
                    )
                )
    rows = [
        [optimizer, what, seconds / base[0], (peak - idle[1]) / (base[1] - idle[1])]
        for optimizer, (idle, base, *grown) in costs.items()
        for what, (seconds, peak) in zip(("rows", "parameters"), grown, strict=True)
    ]
    harness.report("scaling", ["method", "ten times the", "time grows by", "memory grows by"], rows)
