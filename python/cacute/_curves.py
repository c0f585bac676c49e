"""The model of `curve_fit`, and the fastest way to call it that gives its own values."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
import torch

from cacute._curve_data import Variables, is_array
from cacute._models import Form, Function, likeliest, without_warnings
from cacute._parameters import Start, entries_of
from cacute._translation import Translated, untranslated


class Batching(Enum):
    """How the model meets the rows of several fits. The first that is right is used."""

    Broadcast = auto()
    Mapped = auto()
    Loop = auto()


@dataclass(frozen=True)
class Curve:
    """It takes p as the core holds it: an array if `form` says so, and otherwise a tensor."""

    function: Function
    start: Start
    form: Form
    is_translated: bool = False
    """Set for a NumPy model that runs on tensors."""
    batching: Batching = Batching.Loop
    data_dims: int = 1
    """Those of one fit's data."""
    first_values: Any = None
    """At the first fit's start."""

    @classmethod
    def probed(cls, function: Function, start: Start, x: Variables, in_torch: bool) -> "Curve":
        """In the first form that the model accepts. `x` is that of the first fit."""
        first = start.within_bounds().detach()
        errors: dict[Form, Exception] = {}
        forms = (Form.Graph, Form.Array) if in_torch else (Form.Array, Form.Graph)
        for form in (*forms, Form.Tensor):
            curve = cls(function, start, form)
            try:
                with _probing():
                    p = curve.given(first[0] if start.is_batch else first)
                    return replace(curve, first_values=curve.one(curve.prepared(x), p))
            except Exception as error:
                errors[form] = error
        raise likeliest(errors)

    def given(self, p: torch.Tensor) -> Any:
        """A copy in this curve's form."""
        if self.form is Form.Array:
            return p.numpy(force=True).copy()
        return p.detach().clone().requires_grad_(self.form is Form.Graph)

    def prepared(self, x: Variables) -> Variables:
        """In this curve's form."""
        if self.form is Form.Array:
            return replace(x.map(_as_array), original=x.original)
        if self.is_translated and self.start.values.is_cpu:
            # Arrays stay, so that the model may do anything with them alone.
            return x.map(lambda one: one if isinstance(one, np.ndarray) else self.as_tensor(one))
        return x.map(self.as_tensor)

    def as_tensor(self, values: Any) -> torch.Tensor:
        """A tensor of the user's keeps its dtype, unless it holds integers."""
        like = self.start.values
        if isinstance(values, torch.Tensor) and values.is_floating_point():
            return values.to(like.device)
        tensor = values if isinstance(values, torch.Tensor) else torch.tensor(np.array(values))
        return tensor.to(
            like.device, like.dtype.to_complex() if tensor.is_complex() else like.dtype
        )

    def one(self, x: Variables, p: Any, added_dims: int = 0) -> Any:
        """One fit's values, or a list with those of each data set."""
        layout = self.start.layout
        wrapped = Translated if self.is_translated else _itself
        if self.is_translated:
            x = x.map(lambda one: Translated(one) if isinstance(one, torch.Tensor) else one)
        given = x.for_model()
        if added_dims:
            p = p[(slice(None), *[None] * added_dims)]
        if self.start.module is not None:
            is_model = self.function is self.start.module
            values = self.start.call(
                lambda it: it(given) if is_model else self.function(given, it), p
            )
        elif layout.is_dict:
            named = {name: wrapped(value) for name, value in layout.split(p).items()}
            values = self.function(given, **named)
        else:
            values = self.function(given, *map(wrapped, entries_of(p)))
        if isinstance(values, list | tuple):
            pieces = [self._own(piece) for piece in values]
            return pieces if pieces and pieces[0].ndim else self.module_of_form.stack(pieces)
        return self._own(values)

    def many(self, x: Variables, p: Any, places: list[int], rows: Any) -> Any:
        """With a row of p for each fit, and of each of `rows`, which go to these places in x."""
        if self.batching is Batching.Broadcast:
            return self.stacked(self.one(x.replaced(places, rows), p, self.data_dims), 1)

        def one(own: Any, *leaves: Any) -> Any:
            return self.stacked(self.one(x.replaced(places, leaves), own), 0)

        if self.batching is Batching.Mapped:
            return torch.vmap(one)(p, *rows)
        return self.module_of_form.stack([one(*row) for row in zip(p, *rows, strict=True)])

    @property
    def module_of_form(self) -> Any:
        return np if self.form is Form.Array else torch

    def stacked(self, values: Any, dim: int) -> Any:
        return self.module_of_form.stack(values, dim) if isinstance(values, list) else values

    def _own(self, values: Any) -> Any:
        values = untranslated(values)
        if values is None:
            raise ValueError("curve_fit: f returned None; it must return the model's values")
        if self.form is Form.Array:
            return np.asarray(_as_array(values) if is_array(values) else values)
        return values if isinstance(values, torch.Tensor) else self.as_tensor(values)

    def translation(self, x: Variables) -> "Curve | None":
        """Of a NumPy model, if that gives the same values."""
        other = replace(self, form=Form.Graph, is_translated=True)
        p = _points_near(self.start, 1)[0]
        with suppress(Exception), _probing():
            if _are_close(*(it.one(it.prepared(x), it.given(p)) for it in (self, other))):
                return other
        return None

    def for_rows(self, x: Variables, places: list[int], data_dims: int) -> "Curve":
        """With the first `Batching` that gives each of a few fits the values that it has alone."""
        p = _points_near(self.start, 3)
        own = self.prepared(x)
        rows = [
            self.rows_of(x.leaves[place][np.arange(3) % len(x.leaves[place])]) for place in places
        ]
        for batching in (Batching.Broadcast, Batching.Mapped):
            curve = replace(self, batching=batching, data_dims=data_dims)
            with suppress(Exception), _probing():
                both = (it.many(own, self.given(p), places, rows) for it in (self, curve))
                if _are_close(*both):
                    return curve
        return self

    def rows_of(self, values: Any) -> Any:
        """Data with a row for each fit, in this curve's form."""
        return _as_array(values) if self.form is Form.Array else self.as_tensor(values)


def _itself(value: Any) -> Any:
    return value


def _as_array(values: Any) -> Any:
    if not isinstance(values, torch.Tensor):
        return values
    return values.detach().cpu().to(torch.promote_types(values.dtype, torch.float64)).numpy()


@contextmanager
def _probing() -> Iterator[None]:
    with without_warnings(), torch.enable_grad(), np.errstate(all="ignore"):
        yield


def _points_near(start: Start, count: int) -> torch.Tensor:
    """They differ in every entry, since equal rows would hide a model that mixes them."""
    first = start.within_bounds().detach()
    first = first[0] if start.is_batch else first
    shares = torch.arange(1, count * len(first) + 1).view(count, -1).to(first).sin() / 20
    points = first + shares * first.where(first != 0, 1)
    if start.lower is None or start.upper is None:
        return points
    lower, upper = (
        end.detach().to(first).expand(start.values.shape) for end in (start.lower, start.upper)
    )
    lower, upper = (lower[0], upper[0]) if start.is_batch else (lower, upper)
    is_outside = (points < lower) | (points > upper)
    return points.where(~is_outside, 2 * first - points).clamp(lower, upper)


def _are_close(first: Any, second: Any) -> bool:
    if isinstance(first, list):
        return len(first) == len(second) and all(map(_are_close, first, second))
    a, b = (torch.as_tensor(one).detach().cpu() for one in (first, second))
    tolerance = max(torch.finfo(one.dtype).eps for one in (a, b)) ** 0.7
    return a.shape == b.shape and bool(((a - b).abs() <= tolerance * a.abs().max()).all())
