"""A loss given as several closures."""

from collections.abc import Callable
from typing import Any

Closure = Callable[[], Any]


class Batches:
    """Micro-batches for `Optimizer.step`, of which only one has a graph alive at a time.

    Example::

        batches = cacute.Batches()
        for a, b in zip(x.split(16), y.split(16), strict=True):
            batches.add(lambda a=a, b=b: loss_fn(model(a), b), weight=len(a))
        cacute.CaCuLBFGS(model.parameters()).step(batches)
    """

    def __init__(self) -> None:
        self.terms: list[tuple[Closure, float]] = []
        self.curvature: Closure | None = None

    def add(self, closure: Closure, weight: float = 1.0) -> "Batches":
        """Adds a micro-batch. The step sees the weighted mean.

        Args:
            closure: Returns the batch's mean loss.
            weight: The batch's size.
        """
        self.terms.append((closure, weight))
        return self

    def curvature_from(self, closure: Closure) -> "Batches":
        """Takes the curvature from one closure alone.

        Args:
            closure: Usually a smaller batch.
        """
        self.curvature = closure
        return self
