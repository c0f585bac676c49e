"""What `least_squares` and `minimize` return, and show to a callback."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import numpy as np
import torch


class FitStatus(Enum):
    """How a fit ended."""

    Converged = "converged"
    Exhausted = "exhausted"
    Stalled = "stalled"
    Unbounded = "unbounded"
    NonFinite = "non_finite"
    Stopped = "stopped"


_STATUSES = {member.value: member for member in FitStatus}


class FitWarning(RuntimeWarning):
    """A fit has not converged, or its `jac` is wrong."""


@dataclass(frozen=True)
class FitProgress:
    """What a callback sees. In a batch, each field has a row for each fit that is at work."""

    x: Any
    loss: Any
    iterations: Any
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


@dataclass(eq=False)
class FitResult:
    """The end of a fit. In a batch, each field is a tensor or a list with a row for each fit.

    If the function takes NumPy's arrays and the start is no tensor, the tensors are arrays.
    """

    x: Any
    loss: Any
    """In `least_squares`, half the sum of the weighted squares, or of their robust losses."""
    converged: Any
    status: Any
    message: Any
    iterations: Any
    evaluations: Any
    initial_loss: Any
    slow_operation: str = ""
    """In `least_squares`, the operation at which the Jacobian left the fast route, row by row."""
    errors: tuple[Any, Any] | None = field(default=None, repr=False)
    """The covariance and the standard errors. A large fit takes them only when they are needed."""
    evaluate_again: Callable[[Any], "FitResult"] | None = field(default=None, repr=False)
    """Gives them at a point."""

    @property
    def covariance(self) -> Any:
        """Of the flattened `x`."""
        return self._errors()[0]

    @property
    def standard_errors(self) -> Any:
        """With the shape of `x`, and infinite for a parameter that the data cannot tell."""
        return self._errors()[1]

    def _errors(self) -> tuple[Any, Any]:
        if self.errors is None:
            again = self.evaluate_again(self.x) if self.evaluate_again else None
            if again is None or again.errors is None or not self._has_loss(again.loss):
                raise RuntimeError(
                    "cacute: a fit this large takes its covariance only when it is needed, and by "
                    "then the function, its data or x had changed, or max_memory was too small. "
                    "Pass covariance=True to the fit."
                )
            self.errors, self.evaluate_again = again.errors, None
        return self.errors

    def _has_loss(self, loss: Any) -> bool:
        now, then, first = (
            torch.as_tensor(one, dtype=torch.float64, device="cpu")
            for one in (loss, self.loss, self.initial_loss)
        )
        epsilon = torch.finfo(torch.as_tensor(self.x).dtype).eps
        allowed = epsilon**0.5 * then.abs() + 1e4 * epsilon**2 * first.abs()
        return not ((now - then).abs() > allowed).any()

    def __getstate__(self) -> dict[str, Any]:
        # The function cannot go along. If the errors cannot be had, reading them says so later.
        with suppress(RuntimeError, ValueError):
            self._errors()
        return vars(self) | {"evaluate_again": None}


def result_from(fields: dict[str, Any], as_arrays: bool) -> FitResult:
    """Gives the extension's plain values their types."""
    if as_arrays:
        fields = {name: as_array(value) for name, value in fields.items()}
    status = fields.pop("status")
    errors = fields.pop("covariance"), fields.pop("standard_errors")
    return FitResult(
        **fields,
        status=_STATUSES[status] if isinstance(status, str) else [_STATUSES[one] for one in status],
        errors=None if errors[0] is None else errors,
    )


def as_array(value: Any) -> Any:
    """Anything but a tensor stays as it is."""
    return value.numpy() if type(value) is torch.Tensor else value
