"""What `sparse_updates` saves, and what it does to the loss."""

import statistics
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import cacute
import torch
from harness import Harness, seconds_of, using_threads
from tasks import load_task
from tasks.task import Task
from torch import nn
from untuned.contenders import OURS
from untuned.training import train

_ROWS, _WIDTH, _NAMED = 1_000_000, 32, 512
_STEPS, _WARM_UP = 200, 20
_TIMED: dict[str, Callable[..., Any]] = {
    "SparseAdam": torch.optim.SparseAdam,
    "CaCuAdamW, sparse_updates": partial(cacute.CaCuAdamW, sparse_updates=True),
    "CaCuSOAP, sparse_updates": partial(cacute.CaCuSOAP, sparse_updates=True),
    "CaCuAdamW": cacute.CaCuAdamW,
}


def _seconds_of_step(table: nn.Module, optimizer: Any, rows: torch.Tensor) -> float:
    optimizer.zero_grad()
    table(rows).square().mean().backward()
    return seconds_of(optimizer.step)


def _report_times(harness: Harness) -> None:
    warnings.filterwarnings("ignore", message=".*Set sparse_updates")
    medians: list[float] = []
    # The dense step would empty the cache for the others, so it runs after them.
    for names in (list(_TIMED)[:-1], list(_TIMED)[-1:]):
        tables = [nn.Embedding(_ROWS, _WIDTH, sparse=True) for _ in names]
        runs = [(t, _TIMED[name](t.parameters())) for name, t in zip(names, tables, strict=True)]
        times = [
            [_seconds_of_step(*run, rows) for run in runs]
            for rows in torch.randint(_ROWS, (_STEPS, _NAMED))
        ]
        medians += map(statistics.median, zip(*times[_WARM_UP:], strict=True))
    rows = [[name, 1e3 * own, own / medians[0]] for name, own in zip(_TIMED, medians, strict=True)]
    harness.report("sparse-time", ["Optimizer", "ms a step", "Over SparseAdam"], rows)


def _with_sparse_gradients(task: Task) -> Task:
    def make_model() -> nn.Module:
        model = task.make_model()
        for module in model.modules():
            if isinstance(module, nn.Embedding | nn.EmbeddingBag):
                module.sparse = True
        return model

    return replace(task, make_model=make_model)


def _report_losses(harness: Harness) -> None:
    tasks = {name: load_task(name, harness.data_dir) for name in ("factorisation", "word-vectors")}
    for name, task in list(tasks.items()):
        tasks[f"{name}, batches of 32"] = replace(task, batch_size=32, steps=3 * task.steps)
    rows = []
    for name, task in tasks.items():
        for dense in (OURS["ordinary"], OURS["cacusoap"]):
            by_rows = replace(dense, make=partial(dense.make, sparse_updates=True))
            losses = [
                statistics.mean(train(own, contender, 1.0, seed) for seed in dense.seeds)
                for own, contender in ((task, dense), (_with_sparse_gradients(task), by_rows))
            ]
            rows.append([name, dense.make.__name__, *losses, f"{losses[1] / losses[0]:.3f}"])
    harness.report("sparse-loss", ["Task", "Method", "Dense", "sparse_updates", "Ratio"], rows)


def against_sparse_adam(harness: Harness) -> None:
    with using_threads(1):
        _report_times(harness)
        _report_losses(harness)
