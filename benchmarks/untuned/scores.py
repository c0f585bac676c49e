"""Held-out losses as ratios, and their means over tasks."""

import math
import statistics
from collections.abc import Iterable

from untuned.runs import Results
from untuned.sweep import best_of

# In a mean, so that one win cannot hide losses.
LEAST_RATIO = 0.8


def ratio(results: Results, task: str, contender: str, peer: str = "adamw") -> float:
    """The contender's mean loss over the peer's, each at its best rate, on the seeds of both."""
    names = (contender, peer)
    seeds = set.intersection(*({seed for _, seed in results[task, name]} for name in names))

    def loss_of(name: str) -> float:
        losses = results[task, name]
        return statistics.mean(losses[best_of(losses)[1], seed] for seed in seeds)

    return loss_of(contender) / loss_of(peer)


def mean_ratio(ratios: Iterable[float]) -> float:
    """The geometric mean, which is infinite if a run diverged."""
    return math.exp(statistics.mean(math.log(max(one, LEAST_RATIO)) for one in ratios))
