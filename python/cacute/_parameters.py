"""The parameters of a fit as the user holds them, and as the one tensor that the core fits."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np
import torch

from cacute._arrays import as_bound, as_tensor
from cacute._bounds import read_bounds
from cacute._models import Function


@dataclass(frozen=True)
class Layout:
    """The names of the entries of x. In a batch, each value has a row for each fit."""

    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    is_dict: bool = False
    """False if the user holds x as it is, and the names only label it."""

    def split(self, x: Any) -> Any:
        """From the core's tensor, or its array, to the user's form."""
        if not self.is_dict:
            return x
        if not any(self.shapes.values()):
            return dict(zip(self.shapes, entries_of(x), strict=True))
        return {
            name: x[..., span.start : span.stop].reshape(*x.shape[:-1], *self.shapes[name])
            if self.shapes[name]
            else x[..., span.start][()]
            for name, span in self.spans().items()
        }

    def join(self, values: Any, what: str) -> torch.Tensor:
        """The other way. Dimensions before a value's own stay, as those of a Jacobian do."""
        if not (self.is_dict and isinstance(values, Mapping)):
            return as_tensor(values, what)
        if values.keys() != self.shapes.keys():
            raise ValueError(f"cacute: {what} must have the names {list(self.shapes)}")
        pieces = [(as_tensor(values[name], what), shape) for name, shape in self.shapes.items()]
        return torch.cat(
            [
                piece.reshape(*piece.shape[: piece.dim() - len(shape)], math.prod(shape))
                for piece, shape in pieces
            ],
            -1,
        )

    def spans(self) -> dict[str, range]:
        spans, first = {}, 0
        for name, shape in self.shapes.items():
            spans[name] = range(first, first := first + math.prod(shape))
        return spans

    def span_of(self, key: Any, size: int, argument: str) -> range:
        """The entries of the flattened x that a name or a place stands for."""
        if isinstance(key, str) and key in self.shapes:
            return self.spans()[key]
        if isinstance(key, Integral) and not isinstance(key, bool) and -size <= int(key) < size:
            return range(int(key) % size, int(key) % size + 1)
        known = f"the names are {list(self.shapes)}" if self.shapes else "x has no names"
        raise ValueError(
            f"cacute: {argument} has the unknown parameter {key!r}; {known}, and the places go "
            f"from 0 to {size - 1}"
        )


def entries_of(x: Any) -> Any:
    """Along the last dimension."""
    if isinstance(x, torch.Tensor):
        return x.unbind(-1)
    return x if x.ndim == 1 else np.moveaxis(x, -1, 0)


class Start:
    """Where a fit begins, with its names and its bounds."""

    def __init__(
        self, values: torch.Tensor, layout: Layout, is_batch: bool, is_tensor: bool
    ) -> None:
        self.values = (
            values if values.is_floating_point() or values.is_complex() else values.double()
        )
        self.layout = layout
        self.is_batch = is_batch
        self.is_tensor = is_tensor
        """Whether the user gave tensors."""
        self.module: torch.nn.Module | None = None
        self.lower: torch.Tensor | None = None
        self.upper: torch.Tensor | None = None

    @classmethod
    def read(cls, given: Any, name: str, is_batch: bool, fits: int | None = None) -> "Start":
        """`fits` is their number in a batch, where the data tell it."""
        if isinstance(given, torch.nn.Module):
            return cls._of_module(given, name, is_batch)
        if isinstance(given, Mapping):
            return cls._of_dict(given, name, is_batch, fits)
        return cls(as_tensor(given, name), Layout(), is_batch, isinstance(given, torch.Tensor))

    @classmethod
    def _of_module(cls, module: torch.nn.Module, name: str, is_batch: bool) -> "Start":
        if is_batch:
            raise ValueError(f"cacute: {name} cannot be a module in a batch; pass a dict of rows")
        free = {key: one.detach() for key, one in module.named_parameters() if one.requires_grad}
        start = cls._of_dict(free, name, is_batch, None)
        start.module = module
        return start

    @classmethod
    def _of_dict(
        cls, given: Mapping[Any, Any], name: str, is_batch: bool, fits: int | None
    ) -> "Start":
        if not given or not all(isinstance(key, str) for key in given):
            raise ValueError(f"cacute: {name} must have parameters to fit, whose names are strings")
        values = {key: as_tensor(value, f"{name}[{key!r}]") for key, value in given.items()}
        if complex_names := [key for key, value in values.items() if value.is_complex()]:
            raise ValueError(f"cacute: {name}[{complex_names[0]!r}] is complex; name its two parts")
        tensors = [value for value in given.values() if isinstance(value, torch.Tensor)]
        # A plain number takes the dtype of the tensors beside it.
        types = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
        dtype = reduce(torch.promote_types, types) if types else torch.float64
        device = tensors[0].device if tensors else None
        values = {key: value.to(device, dtype) for key, value in values.items()}
        if is_batch:
            values = _with_rows(values, name, fits)
        shapes = {key: tuple(value.shape[is_batch:]) for key, value in values.items()}
        layout = Layout(shapes, is_dict=True)
        return cls(layout.join(values, name), layout, is_batch, bool(tensors))

    def taking_rows(self, function: Function) -> Function:
        """A function of the user's form of x, as one of the core's."""
        if not self.layout.is_dict:
            return function

        def of_rows(x: Any, /, *args: Any, **kwargs: Any) -> Any:
            return self.call(lambda one: function(one, *args, **kwargs), x)

        return of_rows

    def call(self, function: Function, x: Any) -> Any:
        """Calls it with x in the user's form."""
        values = self.layout.split(x)
        if self.module is None:
            return function(values)
        own = dict(self.module.named_parameters())
        state = {name: torch.as_tensor(value).to(own[name]) for name, value in values.items()}
        # Copies, since the start stays as it is, BatchNorm's statistics included.
        state |= {name: buffer.clone() for name, buffer in self.module.named_buffers()}
        inner = {f"module.{name}": value for name, value in state.items()}
        return torch.func.functional_call(_Caller(self.module), inner, (function,))

    def set_bounds(self, caller: str, bounds: Any) -> None:
        if isinstance(bounds, Mapping):
            if wrong := [key for key, pair in bounds.items() if not _has_two(pair)]:
                raise ValueError(f"{caller}: bounds[{wrong[0]!r}] must be a pair (lower, upper)")
            bounds = tuple({key: pair[side] for key, pair in bounds.items()} for side in (0, 1))
        if _has_two(bounds) and any(isinstance(side, Mapping) for side in bounds):
            self.lower = self._spread(bounds[0], "lower_bound")
            self.upper = self._spread(bounds[1], "upper_bound")
        else:
            self.lower, self.upper = read_bounds(caller, bounds, self.values)

    def fix(self, fixed: Iterable[str | int] | str) -> None:
        """Equal bounds keep these parameters at their start."""
        keys = [fixed] if isinstance(fixed, str) else list(fixed)
        if not keys:
            return
        shape = self.values.shape[self.is_batch :]
        marks = torch.zeros(math.prod(shape), dtype=torch.bool)
        for key in keys:
            span = self.layout.span_of(key, len(marks), "fixed")
            marks[span.start : span.stop] = True
        if self.values.is_complex():
            raise ValueError("cacute: fixed takes no complex parameters")
        is_fixed, inside = marks.view(shape).to(self.values.device), self.within_bounds()
        self.lower = inside.where(
            is_fixed, -math.inf if self.lower is None else self.lower.to(inside)
        )
        self.upper = inside.where(
            is_fixed, math.inf if self.upper is None else self.upper.to(inside)
        )

    def within_bounds(self) -> torch.Tensor:
        if self.lower is None or self.upper is None or self.values.is_complex():
            return self.values
        return self.values.clamp(self.lower.to(self.values), self.upper.to(self.values))

    def _spread(self, side: Any, name: str) -> torch.Tensor:
        if not isinstance(side, Mapping):
            return as_bound(side, name)
        whole = as_bound(None, name).expand(self.values.shape).clone()
        rows = whole.view(*whole.shape[: self.is_batch], -1)
        for key, value in side.items():
            span = self.layout.span_of(key, rows.shape[-1], "bounds")
            shape = (*rows.shape[:-1], *self.layout.shapes.get(key, ()))
            try:
                spread = as_bound(value, name).cpu().expand(shape)
            except RuntimeError:
                raise ValueError(
                    f"cacute: bounds[{key!r}] does not fit the shape {shape}"
                ) from None
            rows[..., span.start : span.stop] = spread.reshape(*rows.shape[:-1], -1)
        return whole


class _Caller(torch.nn.Module):
    """Lets `functional_call` run any function of a module."""

    def __init__(self, module: torch.nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Function) -> Any:
        return function(self.module)


def _has_two(value: Any) -> bool:
    return (isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0) and len(value) == 2


def _with_rows(
    values: dict[str, torch.Tensor], name: str, fits: int | None
) -> dict[str, torch.Tensor]:
    """A value that has no row for each fit is the start of all."""
    lengths = {len(value) for value in values.values() if value.dim() > 0}
    if fits is None and len(lengths) != 1:
        raise ValueError(f"cacute: in a batch, {name} or args must have a row for each fit")
    count = lengths.pop() if fits is None else fits
    return {
        key: value if value.shape[:1] == (count,) else value.expand(count, *value.shape)
        for key, value in values.items()
    }
