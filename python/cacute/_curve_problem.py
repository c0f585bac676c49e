"""A model and its data, as the residuals that `least_squares` takes."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from cacute._curve_data import Data, Variables, is_array
from cacute._curves import Batching, Curve
from cacute._models import Form, Function, Model, Residuals, as_derivative
from cacute._parameters import Start


class CurveProblem:
    """It checks the model against the data, and picks how to call it."""

    def __init__(
        self,
        f: Function,
        jac: Function | None,
        start: Start,
        data: Data,
        is_poisson: bool,
        has_starts: bool,
    ) -> None:
        self.data = data
        self.is_batch = start.is_batch
        self.shape = tuple(data.y.shape[self.is_batch :])
        """That of one fit's data."""
        self._is_poisson = is_poisson
        self._has_starts = has_starts and not self.is_batch and not data.set_sizes
        self.places = self.places_of_rows(data.x, self.shape)
        first = self.first_of(data.x, self.places)
        in_torch = data.is_tensor or start.is_tensor
        self.native = self._probed(f, start, first, in_torch)
        """The model in the form that it is written for."""
        values = self.native.first_values
        self._check_shape(values)
        self.points = self._count_points(values)
        self.curve = self._fastest(first)
        self._jac = jac and Curve.probed(_as_matrix(jac), start, first, in_torch)

    def places_of_rows(self, x: Variables, shape: Sequence[int] | None = None) -> list[int]:
        """The variables that have a row for each fit. Without a shape, any row serves."""
        if not self.is_batch:
            return []
        return [
            place
            for place, leaf in enumerate(x.leaves)
            if is_array(leaf)
            and leaf.ndim == self.data.y.dim()
            and len(leaf) == len(self.data.y)
            and (
                shape is None
                or all(size in (1, own) for size, own in zip(leaf.shape[1:], shape, strict=True))
            )
        ]

    def first_of(self, x: Variables, places: list[int]) -> Variables:
        return x.replaced(places, [x.leaves[place][0] for place in places])

    def curve_for(self, x: Variables, places: list[int]) -> Curve:
        """For other points, on which the model may broadcast otherwise."""
        if not self.is_batch:
            return self.curve
        first = Curve.probed(
            self.native.function,
            self.native.start,
            self.first_of(x, places),
            self.native.form is not Form.Array,
        )
        dims = first.stacked(first.first_values, 0).ndim
        curve = replace(self.curve, batching=Batching.Loop)
        return curve.for_rows(x, places, dims)

    def row(self, index: int) -> "CurveProblem":
        """One fit of a batch, for its curve and its data."""
        data, one = self.data, copy.copy(self)
        x = data.x.replaced(self.places, [data.x.leaves[place][index] for place in self.places])
        sigma = None if data.sigma is None else data.sigma.expand(data.y.shape)[index]
        one.data = replace(data, x=x, y=data.y[index], sigma=sigma)
        one.is_batch, one.places, one.curve = False, [], self.native
        return one

    def model(self) -> Residuals:
        curve, y = self.curve, self.data.y
        x = curve.prepared(self.data.x)
        if not self.is_batch:
            own = curve.rows_of(y)
            return Residuals(
                self._residuals_of(curve, lambda p: curve.one(x, p), own), form=curve.form
            )
        rows = [curve.rows_of(self.data.x.leaves[place]) for place in self.places]
        finish = self._finisher(curve)

        def residuals(p: Any, measured: Any, *own: Any) -> Any:
            return finish(curve.many(x, p, self.places, own), measured)

        return Residuals(residuals, (curve.rows_of(y), *rows), form=curve.form)

    def jacobian(self) -> Model | None:
        if not self._jac:
            return None
        jac = self._jac
        if self.is_batch:
            jac = self._for_rows(jac)
        x = jac.prepared(self.data.x)
        rows = [jac.rows_of(self.data.x.leaves[place]) for place in self.places]

        def matrix(p: Any, _: Any = None, *own: Any) -> torch.Tensor:
            slopes = as_derivative(
                jac.many(x, p, self.places, own) if self.is_batch else jac.one(x, p)
            )
            whitening = self.data.whitening
            return slopes if whitening is None else whitening.to(slopes) @ slopes

        return Model(matrix, (self.data.y, *rows) if self.is_batch else (), form=jac.form)

    def options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"weights": self.data.weights}
        if self._is_poisson:
            options["counts"] = self.data.y
        if self._has_starts and (all_starts := self._for_all_starts()):
            options["of_all_starts"] = all_starts
        return options

    def _residuals_of(self, curve: Curve, values_at: Function, measured: Any) -> Function:
        finish = self._finisher(curve)
        return lambda p: finish(values_at(p), measured)

    def _finisher(self, curve: Curve) -> Function:
        """From the model's values and the measured ones to what the core takes."""
        xp, sizes = curve.module_of_form, self.data.set_sizes
        whitening = None if self.data.whitening is None else curve.rows_of(self.data.whitening)

        def finish(values: Any, measured: Any) -> Any:
            if isinstance(values, list):
                values = (
                    xp.concatenate([one.reshape(-1) for one in values])
                    if sizes
                    else xp.stack(values)
                )
            # A constant model gives a number for each fit.
            if values.ndim < measured.ndim:
                values = values.reshape(*values.shape, *[1] * (measured.ndim - values.ndim))
                values = values + xp.zeros_like(measured)
            if self._is_poisson:
                return values
            residuals = values - measured
            if whitening is None:
                return residuals
            return residuals @ (whitening if xp is not torch else whitening.to(residuals)).T

        return finish

    def _fastest(self, first: Variables) -> Curve:
        curve = self.native
        needs_gradient = self.data.requires_grad() and torch.is_grad_enabled()
        if curve.form is Form.Array and (self.is_batch or needs_gradient):
            translation = curve.translation(first)
            if translation and self.is_batch:
                translation = self._for_rows(translation)
            if translation and (needs_gradient or translation.batching is not Batching.Loop):
                return translation
        if needs_gradient and curve.form is not Form.Graph:
            raise ValueError(
                "curve_fit: the data require a gradient, but autograd cannot follow f. Write it in "
                "torch, or detach the data"
            )
        return self._for_rows(curve) if self.is_batch else curve

    def _for_rows(self, curve: Curve) -> Curve:
        return curve.for_rows(self.data.x, self.places, len(self.shape))

    def _for_all_starts(self) -> Model | None:
        plain = replace(self.data.x, original=None)
        curve = self.curve.for_rows(plain, [], len(self.shape))
        if curve.batching is Batching.Loop or not self.shape:
            return None
        x = curve.prepared(plain)
        measured = curve.rows_of(self.data.y)[None]
        return Model(
            self._residuals_of(curve, lambda p: curve.many(x, p, [], ()), measured), form=curve.form
        )

    def _probed(self, f: Function, start: Start, first: Variables, in_torch: bool) -> Curve:
        try:
            return Curve.probed(f, start, first, in_torch)
        except (ValueError, RuntimeError) as error:
            shapes = [tuple(one.shape) for one in first.arrays]
            if self.data.set_sizes or len(set(shapes)) < 2:
                raise
            raise ValueError(
                f"curve_fit: f failed on the variables of xdata, whose shapes differ: {shapes}"
            ) from error

    def _check_shape(self, values: Any) -> None:
        shape: Any = self.shape
        if self.data.set_sizes:
            shape = self.data.set_sizes
            got: Any = (
                [math.prod(one.shape) for one in values]
                if isinstance(values, list)
                else tuple(values.shape)
            )
            is_right = got in (shape, self.shape)
        else:
            shapes = {tuple(one.shape) for one in values} if isinstance(values, list) else set()
            got = (
                (len(values), *shapes.pop())
                if len(shapes) == 1
                else tuple(getattr(values, "shape", shapes))
            )
            # As in SciPy, a constant model and a lone number as ydata are spread.
            is_right = got == shape or not shape or (not got and not self._may_be_misread())
        if not is_right:
            raise ValueError(
                f"curve_fit: f(xdata) has shape {got}, but {'a row of ' if self.is_batch else ''}"
                f"ydata has {shape}. The lengths of xdata and ydata must agree. Several variables "
                "go in a tuple, and a row for each fit needs batched=True"
            )

    def _may_be_misread(self) -> bool:
        """An array of variables that has the shape of ydata would be cut into numbers."""
        return bool(self.places) and self.data.x.container is None

    def _count_points(self, values: Any) -> int:
        weights = self.data.weights
        count = math.prod(self.shape or getattr(values, "shape", ()))
        if weights is not None and weights.dim() and not self.is_batch and self.shape:
            count = int(weights.expand(self.shape).count_nonzero())
        return count * (2 if self.data.y.is_complex() else 1)


def _as_matrix(jac: Function) -> Function:
    """A list of rows is one matrix, and no list of data sets."""

    def matrix(*args: Any, **kwargs: Any) -> Any:
        value = jac(*args, **kwargs)
        return value if is_array(value) else as_derivative(value)

    return matrix
