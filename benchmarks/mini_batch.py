"""CaCuAdam at its defaults against a tuned Adam, Prodigy and Schedule-Free."""

import statistics
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import cacute
import torch
from harness import Harness
from prodigyopt import Prodigy
from schedulefree import AdamWScheduleFree
from tasks import Task, load_task

RATES = [1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1]
SEEDS = [10, 11, 12]
TASKS = ["mlp", "cnn", "news20", "text"]


def _batches(task: Task) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    while True:
        order = torch.randperm(task.rows)[: task.rows // task.batch_size * task.batch_size]
        yield from map(task.batch, order.view(-1, task.batch_size))


def _train(
    task: Task, make: Callable[..., Any], seed: int, decays: bool = True, closure: bool = False
) -> float:
    """Returns the test score."""
    # Adam's moments decay into subnormal numbers, which would slow it unfairly.
    torch.set_flush_denormal(True)
    warnings.filterwarnings("ignore", message=".*no second derivative")
    torch.manual_seed(seed)
    model = task.make_model()
    optimizer = make(model.parameters())
    is_schedule_free = isinstance(optimizer, AdamWScheduleFree)
    if closure:
        optimizer.preserve_buffers(model)
    if is_schedule_free:
        optimizer.train()
    rate = optimizer.param_groups[0]["lr"]
    steps = task.samples // task.batch_size

    def loss(inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.cross_entropy(model(inputs), targets)

    batches = _batches(task)
    for step, batch in zip(range(steps), batches, strict=False):
        if decays and not is_schedule_free:
            optimizer.param_groups[0]["lr"] = rate * (1 - step / steps)
        if closure:
            optimizer.step(partial(loss, *batch))
        else:
            optimizer.zero_grad()
            loss(*batch).backward()
            optimizer.step()
    if is_schedule_free:
        # As its authors ask: BatchNorm's statistics are taken again at the averaged weights.
        optimizer.eval()
        with torch.no_grad():
            for _ in range(50):
                loss(*next(batches))
    torch.set_flush_denormal(False)
    return task.score(model)


def _adam(rate: float) -> Callable[..., Any]:
    return partial(torch.optim.Adam, lr=rate, fused=True)


def against_tuned_adam(harness: Harness) -> None:
    """Sweeps on the first seed, then runs the best two rates and all others on every seed."""
    rows = []
    for name in TASKS:
        task = load_task(name, harness.data_dir)
        sign = 1 if task.is_scored_by_loss else -1
        sweep = {rate: _train(task, _adam(rate), SEEDS[0]) for rate in RATES}
        tuned = {
            rate: statistics.mean(
                [sweep[rate], *(_train(task, _adam(rate), seed) for seed in SEEDS[1:])]
            )
            for _, rate in sorted((sign * score, rate) for rate, score in sweep.items())[:2]
        }
        best = min((sign * score, rate) for rate, score in tuned.items())[1]
        means = [
            statistics.mean(_train(task, make, seed, closure=closure) for seed in SEEDS)
            for make, closure in [
                (cacute.CaCuAdam, False),
                (cacute.CaCuAdam, True),
                (Prodigy, False),
                (AdamWScheduleFree, False),
            ]
        ]
        scores = (f"{score:.{3 if sign > 0 else 2}f}" for score in [*means, tuned[best]])
        rows.append([name, *scores, str(best)])
        print(*rows[-1], flush=True)
    header = ["task", "CaCuAdam", "with a closure", "Prodigy", "Schedule-Free"]
    harness.report("adam", [*header, "best Adam", "best rate"], rows)


def stability(harness: Harness) -> None:
    """One seed with no schedule, at three batch sizes, beside Adam at its default rate."""
    rows = []
    for name in TASKS:
        task = load_task(name, harness.data_dir)
        row: list[object] = [name]
        for size in (32, 256, 1024):
            # At most 600 steps and at least 40, so that no size takes long.
            short = replace(
                task, batch_size=size, samples=max(min(task.samples, 600 * size), 40 * size)
            )
            scores = (
                _train(short, make, SEEDS[0], decays=False)
                for make in (cacute.CaCuAdam, _adam(1e-3))
            )
            row.append("{:.2f} ({:.2f})".format(*scores))
        rows.append(row)
    harness.report("adam-stability", ["task", "batch 32", "batch 256", "batch 1,024"], rows)
