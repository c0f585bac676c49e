"""How a fit tells how it goes: to a callback, by a status, by a warning or by an error."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import torch


class FitStatus(Enum):
    """How a fit ended.

    Example::

        fit = cacute.least_squares(lambda p: x @ p - y, torch.zeros(8, 1))
        assert fit.status is cacute.FitStatus.Converged
    """

    Converged = "converged"
    """It is at a local optimum, or within a tolerance that was asked for."""
    Exhausted = "exhausted"
    """It has used up `max_iter` or `max_nfev`."""
    Stalled = "stalled"
    """It gets no further, though this is no optimum."""
    Unbounded = "unbounded"
    """The loss keeps falling as a parameter runs away."""
    NonFinite = "non_finite"
    """The loss or a derivative is NaN or infinite."""
    Stopped = "stopped"
    """The callback stopped it."""


class FitWarning(RuntimeWarning):
    """A fit has not converged, its `jac` is wrong, or a side of an interval is not closed.

    Example::

        import warnings

        warnings.simplefilter("error", cacute.FitWarning)
    """


class FitError(RuntimeError):
    """A lone fit of `curve_fit` has not converged. `result` is its best point.

    Args:
        message: Why it ended.
        result: The `CurveFit` at that point.

    Example::

        try:
            cacute.curve_fit(lambda t, a: (a * t).exp(), x[:, 0], y[:, 0], max_nfev=1)
        except cacute.FitError as error:
            print(error.result.x)
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


@dataclass(frozen=True)
class FitProgress:
    """What a callback sees. In a batch, each field has a row for each fit that is at work.

    Example::

        cacute.least_squares(lambda p: x @ p - y, torch.zeros(8, 1), callback=print)
    """

    x: Any
    """The parameters now, in the form of the start."""
    loss: Any
    """The loss there."""
    iterations: Any
    """The accepted steps so far."""
    fits: Any
    """In a batch, the rows' places in it. Otherwise None."""

    # SciPy passes x itself to a callback, unless its argument is named `intermediate_result`.
    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(torch.as_tensor(self.x).numpy(force=True), dtype)

    def __getitem__(self, index: Any) -> Any:
        return self.x[index]

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"A callback gets a FitProgress, which has x, loss and iterations, and no {name}."
        )
