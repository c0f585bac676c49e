"""What `curve_fit` returns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from cacute._arrays import as_tensor
from cacute._curve_data import Variables
from cacute._curve_problem import CurveProblem
from cacute._curves import Curve
from cacute._fit_plot import draw
from cacute._fit_result import FitResult
from cacute._models import Form, Model


@dataclass(eq=False, repr=False)
class CurveFit(FitResult):
    """A `FitResult` that knows its curve. It unpacks as SciPy's `popt, pcov`.

    Example::

        t = torch.linspace(0, 1, 20)
        fit = cacute.curve_fit(lambda t, a, b: a * t + b, t, t + torch.randn(20) / 10)
        popt, pcov = fit
        lower, upper = fit.band(t)
    """

    problem: CurveProblem | None = None

    def __iter__(self) -> Iterator[Any]:
        yield self.x
        # SciPy's mark for a covariance that it cannot estimate in full.
        covariance = torch.as_tensor(self.covariance)
        is_known = covariance.isfinite().flatten(-2).all(-1)[..., None, None]
        yield self._as_given(covariance.where(is_known, math.inf))

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __len__(self) -> int:
        return 2

    def predict(self, xdata: Any = None) -> Any:
        """The curve at some points. A batch has a row for each fit.

        Args:
            xdata: The points, by default the data's.
        """
        curve, x, places, rows = self._curve_at(xdata)
        flat = self._flat_x()
        p = flat.numpy(force=True) if curve.form is Form.Array else flat
        with torch.set_grad_enabled(torch.is_grad_enabled() and self._has_tensors()):
            values = curve.many(x, p, places, rows) if self._is_batch() else curve.one(x, p)
        if isinstance(values, list):
            return [self._as_given(as_tensor(one, "f").to(flat.device)) for one in values]
        return self._as_given(as_tensor(values, "f").to(flat.device))

    def band(self, xdata: Any = None, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper edge of the confidence band of the curve.

        Args:
            xdata: The points, by default the data's. A function of x gets the band of its values.
            level: The confidence, between 0 and 1.
        """
        if callable(xdata):
            return super().band(xdata, level)
        curve, x, places, rows = self._curve_at(xdata)
        if self._is_batch():
            many = Model(lambda p, *own: curve.many(x, p, places, own), rows, form=curve.form)
            return self._band_of(many, level)
        shapes: list[tuple[int, ...]] = []

        def joined(p: Any) -> Any:
            values = curve.one(x, p)
            if not isinstance(values, list):
                return values
            shapes[:] = [tuple(one.shape) for one in values]
            return curve.module_of_form.concatenate([one.reshape(-1) for one in values])

        lower, upper = self._band_of(Model(joined, form=curve.form), level)
        return (_split(lower, shapes), _split(upper, shapes)) if shapes else (lower, upper)

    def plot(self, level: float = 0.95) -> Any:
        """Returns a matplotlib figure of the data, the curve with its band, and the residuals.

        Args:
            level: The band's confidence.
        """
        if self._is_batch():
            raise ValueError("plot: pick one fit of the batch, as in fits.row(0).plot()")
        return draw(self, self._problem().data, level)

    def row(self, index: int) -> "CurveFit":
        return replace(super().row(index), problem=self.problem and self.problem.row(index))

    def _problem(self) -> CurveProblem:
        if self.problem is None:
            raise RuntimeError("cacute: a result that was pickled has left its model behind")
        return self.problem

    def _curve_at(self, xdata: Any) -> tuple[Curve, Variables, list[int], list[Any]]:
        problem = self._problem()
        x = problem.data.x if xdata is None else Variables.read(xdata, problem.is_batch)
        places = problem.places if xdata is None else problem.places_of_rows(x)
        curve = problem.curve_for(x, places)
        return curve, curve.prepared(x), places, [curve.rows_of(x.leaves[one]) for one in places]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"problem": None}


def _split(values: Any, shapes: list[tuple[int, ...]]) -> list[Any]:
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    return [
        values[end - math.prod(shape) : end].reshape(shape)
        for end, shape in zip(ends, shapes, strict=True)
    ]
