"""Finds a contender's best rate, on a grid that grows until the best lies inside it."""

import math
import statistics
from collections.abc import Callable, Sequence

Losses = dict[tuple[float, int], float]
"""The held-out loss at each rate and seed."""

_GRID = [float(f"{digit}e{power}") for power in range(-12, 4) for digit in (1, 3)]


def best_of(losses: Losses) -> tuple[float, float]:
    """The lowest mean loss among the rates that ran on every seed, and its rate."""
    seeds = {seed for _, seed in losses}
    return min(
        (statistics.mean(losses[rate, seed] for seed in seeds), rate)
        for rate, _ in losses
        if all((rate, seed) in losses for seed in seeds)
    )


def sweep(run: Callable[[float, int], float], first_rate: float, seeds: Sequence[int]) -> Losses:
    """Walks the grid on the first seed. The best two rates then run on the other seeds."""
    losses: Losses = {}

    def measure(rates: Sequence[float], chosen_seeds: Sequence[int]) -> None:
        for key in ((rate, seed) for rate in rates for seed in chosen_seeds):
            if key not in losses:
                losses[key] = run(*key)

    def leaders() -> list[float]:
        first = {rate: loss for (rate, seed), loss in losses.items() if seed == seeds[0]}
        # Above a rate that diverges, a run may end finite only because its units died.
        limit = min((rate for rate, loss in first.items() if math.isinf(loss)), default=math.inf)
        ranked = sorted((loss, rate) for rate, loss in first.items() if rate <= limit)
        return [rate for _, rate in ranked[:2]]

    def around(rate: float) -> list[float]:
        place = _GRID.index(rate)
        if place in (0, len(_GRID) - 1):
            raise RuntimeError(f"the best rate lies beyond {rate}")
        return _GRID[place - 1 : place + 2]

    measure([min(_GRID, key=lambda rate: abs(rate - first_rate))], seeds[:1])
    while True:
        known = len(losses)
        measure(around(leaders()[0]), seeds[:1])
        if len(losses) == known:
            measure(leaders(), seeds)
            measure(around(best_of(losses)[1]), seeds[:1])
        if len(losses) == known:
            return losses
