"""The function of a fit, which gets its parameters in the form that it is written for."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any

import numpy as np
import torch

from cacute._arrays import as_tensor

Function = Callable[..., Any]
Rows = Sequence[torch.Tensor]
"""In a batch: the fits' places in it, and then their rows of each argument that is cut."""


class Form(Enum):
    """How a function takes its parameters. The first that it accepts is used."""

    Graph = auto()
    Array = auto()
    Tensor = auto()


class HasMask(Exception):
    """The residuals are a masked array, so the fit must start again with weights for the mask."""


class Model:
    """The core calls this with tensors. The first call finds out the form."""

    def __init__(
        self,
        function: Function,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        finish: Callable[[Any], Any] | None = None,
        form: Form | None = None,
    ) -> None:
        """`finish` gets each answer before the core does."""
        self.form = form
        self.cut = [place for place, arg in enumerate(args) if getattr(arg, "ndim", 0) > 0]
        self.args = args
        self._function = function
        self._kwargs = kwargs or {}
        self._finish = finish
        self._on_arrays = (
            (lambda x: function(x, *args, **(kwargs or {}))) if args or kwargs else function
        )

    @property
    def on_plain_arrays(self) -> Function | None:
        """If the core may pass arrays itself, and take arrays of float64 as they are."""
        return self._on_arrays if self.form is Form.Array else None

    def rows(self, start: torch.Tensor) -> list[torch.Tensor]:
        """All `Rows` of a batch."""
        places = torch.arange(len(start) if start.dim() else 0, device=start.device)
        return [places, *(as_tensor(self.args[place], "args") for place in self.cut)]

    def __call__(self, x: torch.Tensor, rows: Rows = ()) -> Any:
        return self.for_core(self.answer(x, rows), rows)

    def answer(self, x: torch.Tensor, rows: Rows) -> Any:
        """What the function returns."""
        return self._call(self.form, x, rows) if self.form else self._find_form(x, rows)

    def for_core(self, value: Any, rows: Rows = ()) -> Any:
        return self._finish(value) if self._finish else value

    def _call(self, form: Form, x: torch.Tensor, rows: Rows) -> Any:
        args = self._rows_of_args(form, rows) if rows else self.args
        if form is Form.Graph:
            return self._function(x, *args, **self._kwargs)
        given = x.numpy(force=True) if form is Form.Array else x.detach()
        return self._function(given, *args, **self._kwargs)

    def _rows_of_args(self, form: Form, rows: Rows) -> list[Any]:
        args = list(self.args)
        for place, tensor in zip(self.cut, rows[1:], strict=True):
            if form is Form.Array and not isinstance(args[place], torch.Tensor):
                args[place] = np.asanyarray(args[place])[rows[0].numpy(force=True)]
            else:
                args[place] = tensor
        return args

    def _find_form(self, x: torch.Tensor, rows: Rows) -> Any:
        answers: dict[Form, Any] = {}
        errors: dict[Form, Exception] = {}
        for form in Form:
            # A copy, since the function may write to it.
            given = x if form is Form.Graph and x.requires_grad else x.detach().clone()
            try:
                with without_warnings():
                    value = self._call(form, given.requires_grad_(form is Form.Graph), rows)
            except Exception as error:
                errors[form] = error
                continue
            tensors = [piece for piece in _pieces_of(value) if isinstance(piece, torch.Tensor)]
            answers[form] = value
            if form is Form.Graph and any(tensor.requires_grad for tensor in tensors):
                break
            if form is Form.Array and not tensors:
                break
        if not answers:
            raise likeliest(errors)
        self.form = list(answers)[-1]
        if self.form is Form.Graph and not x.requires_grad:
            # The core would take the probe's graph for one of the data.
            return self._call(self.form, x, rows)
        return answers[self.form]


class Residuals(Model):
    """The function of `least_squares`, whose masked points stay out."""

    mask: Any = None
    allows_scalar = False

    def for_core(self, value: Any, rows: Rows = ()) -> Any:
        if isinstance(value, torch.Tensor) and not self.allows_scalar:
            return value
        value = with_one_mask(value, is_batch=bool(rows))
        if isinstance(value, np.ma.MaskedArray):
            if self.mask is None:
                raise HasMask
            mask = self.mask[rows[0].numpy(force=True)] if rows else self.mask
            if (mask & ~np.ma.getmaskarray(value)).any():
                raise ValueError(
                    "least_squares: a point that is masked at the start is not masked elsewhere. "
                    "The start may lie outside the function's domain."
                )
        value = as_floats(value) if self.form is Form.Array else value
        is_scalar = self.allows_scalar and getattr(value, "ndim", None) == 0
        return value.reshape(1) if is_scalar else value


@contextmanager
def without_warnings() -> Iterator[None]:
    """Unlike `catch_warnings`, this cannot leave its filter behind when threads overlap."""
    filters: Any = warnings.filters
    ignore_all = ("ignore", None, Warning, None, 0)
    filters.insert(0, ignore_all)
    try:
        yield
    finally:
        if ignore_all in filters:
            filters.remove(ignore_all)


def _pieces_of(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else (value,)


def with_one_mask(value: Any, is_batch: bool) -> Any:
    """Joins a list of residuals that holds a masked array."""
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        flat = [np.ma.reshape(piece, (len(piece), -1) if is_batch else -1) for piece in value]
        return np.ma.concatenate(flat, axis=-1)
    return value


def as_floats(value: Any) -> Any:
    """A tensor from a NumPy function's numbers, which may be integers. Anything else as it is."""
    if isinstance(value, list | tuple) and all(map(np.isscalar, value)):
        value = np.array(value)
    if value is None or isinstance(value, list | tuple):
        return value
    tensor = as_tensor(value, "what the function returns")
    return tensor if tensor.is_floating_point() or tensor.is_complex() else tensor.double()


def as_derivative(value: Any) -> torch.Tensor:
    """It may be a sparse matrix or a linear operator of SciPy's."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    elif hasattr(value, "matmat"):
        value = value.matmat(np.eye(value.shape[1]))
    return as_tensor(value, "what jac returns")


def likeliest(errors: Mapping[Form, Exception]) -> Exception:
    """The error in the form that the function is written for. The others only refuse their form."""
    of_graph, of_array = (str(errors[form]) for form in (Form.Graph, Form.Array))
    if "ndarray' object has no" in of_array or "Tensor" in of_array:
        return errors[Form.Tensor if "numpy()" in of_graph else Form.Graph]
    return errors[Form.Array]
