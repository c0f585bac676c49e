"""What `least_squares` and `minimize` return."""

import html
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch

from cacute import _core
from cacute._fit_status import FitStatus, FitWarning
from cacute._fit_table import as_dataframe, summary_of
from cacute._intervals import Interval, Profile
from cacute._models import Function, Model, as_floats
from cacute._parameters import Layout, Start

Result = TypeVar("Result", bound="FitResult")


_STATUSES = {member.value: member for member in FitStatus}


_NO_NAMES = Layout()
_SETTING = ("starts", "loss_name", "has_estimated_variance")
_PER_FIT = (
    *("loss", "initial_loss", "converged", "status", "message", "iterations", "evaluations"),
    *("agreeing_starts", "degrees_of_freedom", "chi_square", "reduced_chi_square", "aic", "bic"),
)


@dataclass(eq=False, repr=False)
class FitResult:
    """The end of a fit. In a batch, each field is a tensor or a list with a row for each fit.

    If the function takes NumPy's arrays and the start is no tensor, the tensors are arrays.
    Printing it gives a report.

    Example::

        fit = cacute.least_squares(lambda p: p["level"] - y, {"level": 0.0})
        print(fit.x["level"], fit.standard_errors["level"], fit.converged)
    """

    x: Any
    """A dict, if the start was a dict or a module."""
    loss: Any
    """In `least_squares`, half the sum of the weighted squares, robust losses or deviances."""
    converged: Any
    """True only at a local optimum, or within a tolerance that was asked for."""
    status: Any
    """A `FitStatus`."""
    message: Any
    """Why it ended, with the figures that decided."""
    iterations: Any
    """The accepted steps."""
    evaluations: Any
    """What `max_nfev` counts."""
    initial_loss: Any
    """The loss at the start."""
    slow_operation: str = ""
    """In `least_squares`, the operation at which the Jacobian left the fast route, row by row."""
    starts: int = 1
    """How many were tried."""
    agreeing_starts: Any = 1
    """How many of them have reached this loss."""
    residuals: Any = None
    """Weighted. This and the next four are None in `minimize`."""
    degrees_of_freedom: Any = None
    """The points less the free parameters."""
    chi_square: Any = None
    """Twice the loss."""
    reduced_chi_square: Any = None
    """That over the degrees of freedom."""
    bic: Any = None
    """The Bayesian information criterion."""
    aic: Any = math.nan
    """Akaike's. `minimize` takes the loss for a negative log-likelihood."""
    loss_name: str = ""
    has_estimated_variance: bool = False
    layout: Layout = _NO_NAMES
    bounds: tuple[torch.Tensor | None, torch.Tensor | None] = (None, None)
    errors: tuple[Any, Any] | None = None
    """The covariance and the standard errors. A large fit takes them only when they are needed."""
    evaluate_again: Callable[[Any], "FitResult"] | None = None
    """Gives them at a point."""
    profile: Profile | None = None

    @property
    def covariance(self) -> Any:
        """Of the flattened `x`, in the order of `names`."""
        return self._errors()[0]

    @property
    def standard_errors(self) -> Any:
        """With the form of `x`, and infinite for a parameter that the data cannot tell."""
        return self.layout.split(self._errors()[1])

    @property
    def names(self) -> list[str]:
        """One for each real entry of the flattened `x`."""
        return _core.entry_names(self.layout.shapes, self._real_rows(self._flat_x()).shape[1])

    def interval(self, parameter: str | int, level: float = 0.95) -> Interval:
        """The values of one parameter that the data allow, from the profile of the loss.

        It fits again some ten times. A side that is not closed gives a `FitWarning`.

        Args:
            parameter: Its name, or its place in the flattened `x`.
            level: The confidence, between 0 and 1.
        """
        if self.profile is None:
            raise RuntimeError(
                "interval: this result has no function to fit again, since it was pickled or is "
                "one row of a batch"
            )
        names = self.names
        key = names.index(parameter) if parameter in names else parameter
        span = self.layout.span_of(key, len(names), "interval")
        shape = (*np.shape(self.loss), *(self.layout.shapes[key] if isinstance(key, str) else ()))
        interval = self.profile.interval(span, level, shape, self._from_host)
        if remark := interval.remark():
            warnings.warn(f"interval of {parameter!r}: {remark}", FitWarning, stacklevel=2)
        return interval

    def band(self, function: Function, /, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence band of any function of `x`, such as a curve or a derived quantity.

        Args:
            function: Gets x in the form of the start.
            level: The confidence, between 0 and 1.
        """
        if not callable(function):
            raise TypeError("band: only curve_fit knows the curve; pass a function of x")
        return self._band_of(
            Model(lambda x: function(self.layout.split(x)), (), None, as_floats), level
        )

    def row(self: Result, index: int) -> Result:
        """One fit of a batch.

        Args:
            index: Its place in the batch.
        """
        if not self._is_batch():
            raise ValueError("row: this is a lone fit")
        x = self._flat_x()
        figures = {name: getattr(self, name)[index] for name in _PER_FIT}
        lower, upper = (None if end is None else end.expand(x.shape)[index] for end in self.bounds)
        return replace(
            self,
            **{name: one.item() if hasattr(one, "item") else one for name, one in figures.items()},
            x=self.layout.split(self._as_given(x[index])),
            residuals=self.residuals[index],
            bounds=(lower, upper),
            errors=(self.covariance[index], self._errors()[1][index]),
            profile=None,
        )

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each fit: each value and its error, χ² and the status."""
        figures = {
            name: np.atleast_1d(as_array(getattr(self, name)))
            for name in ("loss", "chi_square", "degrees_of_freedom", "aic", "bic", "converged")
            if getattr(self, name) is not None
        }
        values, errors = self._real_rows(self._flat_x()), self._real_rows(self._errors()[1])
        return as_dataframe(self.names, values, errors, figures | {"status": self._statuses()})

    def __repr__(self) -> str:
        if not self._is_batch():
            return _core.report(self._for_core())
        errors = None if self.errors is None else self._real_rows(self.errors[1])
        return summary_of(self.names, self._real_rows(self._flat_x()), errors, self._statuses())

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _is_batch(self) -> bool:
        return isinstance(self.status, list)

    def _statuses(self) -> list[str]:
        return [one.value for one in (self.status if self._is_batch() else [self.status])]

    def _has_tensors(self) -> bool:
        first = next(iter(self.x.values())) if self.layout.is_dict else self.x
        return isinstance(first, torch.Tensor)

    def _as_given(self, tensor: torch.Tensor) -> Any:
        return tensor if self._has_tensors() else as_array(tensor)

    def _from_host(self, values: Any) -> Any:
        x = self._flat_x()
        return self._as_given(torch.as_tensor(values).to(x.device, x.dtype.to_real()))

    def _flat_x(self) -> torch.Tensor:
        return self.layout.join(self.x, "x")

    def _real_rows(self, values: Any) -> Any:
        """On the host, with a row for each fit."""
        tensor = torch.as_tensor(values).detach().cpu()
        real = torch.view_as_real(tensor) if tensor.is_complex() else tensor
        return (real if self._is_batch() else real[None]).unsqueeze(-1).flatten(1).double().numpy()

    def _for_core(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in (*_PER_FIT, *_SETTING)}
        fields["covariance"], fields["standard_errors"] = self.errors or (None, None)
        fields["lower_bound"], fields["upper_bound"] = self.bounds
        fields["x"], fields["names"] = self._flat_x().detach(), self.layout.shapes
        return {
            name: torch.from_numpy(one) if isinstance(one, np.ndarray) else one
            for name, one in fields.items()
        }

    def _band_of(self, model: Model, level: float) -> tuple[Any, Any]:
        self._errors()
        rows = model.rows(self._flat_x()) if self._is_batch() else None
        with np.errstate(all="ignore"):
            lower, upper = _core.band(self._for_core(), model, rows, level)
        return self._as_given(lower), self._as_given(upper)

    def _errors(self) -> tuple[Any, Any]:
        if self.errors is None:
            again = self.evaluate_again(self._flat_x()) if self.evaluate_again else None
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
        epsilon = torch.finfo(self._flat_x().dtype).eps
        allowed = epsilon**0.5 * then.abs() + 1e4 * epsilon**2 * first.abs()
        return not ((now - then).abs() > allowed).any()

    def __getstate__(self) -> dict[str, Any]:
        # The function cannot go along. If the errors cannot be had, reading them says so later.
        with suppress(RuntimeError, ValueError):
            self._errors()
        return vars(self) | {"evaluate_again": None, "profile": None}


def result_from(fields: dict[str, Any], start: Start, as_arrays: bool, models: object) -> FitResult:
    """Gives the extension's plain values their types. `models` holds those of the fit."""
    if as_arrays:
        fields = {name: as_array(value) for name, value in fields.items()}
    status = fields.pop("status")
    errors = fields.pop("covariance"), fields.pop("standard_errors")
    lower, upper = (None if end is None else end.detach() for end in (start.lower, start.upper))
    return FitResult(
        x=start.layout.split(fields.pop("x")),
        profile=Profile(fields.pop("profile"), models),
        **fields,
        status=_STATUSES[status] if isinstance(status, str) else [_STATUSES[one] for one in status],
        errors=None if errors[0] is None else errors,
        layout=start.layout,
        bounds=(lower, upper),
    )


def as_array(value: Any) -> Any:
    """Anything but a tensor stays as it is."""
    return value.numpy(force=True) if type(value) is torch.Tensor else value
