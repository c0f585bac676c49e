"""A loss given as several closures."""

from collections.abc import Callable
from typing import Any

Closure = Callable[[], Any]


class Batches:
    """Micro-batches for `Optimizer.step`, of which only one has a graph alive at a time."""

    def __init__(self) -> None:
        self.terms: list[tuple[Closure, float]] = []
        self.curvature: Closure | None = None

    def add(self, closure: Closure, weight: float = 1.0) -> "Batches":
        """Adds a closure that returns its batch's mean loss; `weight` is the batch's size."""
        self.terms.append((closure, weight))
        return self

    def curvature_from(self, closure: Closure) -> "Batches":
        """Takes the curvature from this closure alone, usually a smaller batch."""
        self.curvature = closure
        return self
