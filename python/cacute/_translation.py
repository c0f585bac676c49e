"""Runs a NumPy formula on tensors, which gives it autograd and a GPU."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(torch, name)
    for name in (
        *("absolute", "negative", "positive", "reciprocal", "sign", "sqrt", "square", "hypot"),
        *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "logaddexp"),
        *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "sinc"),
        *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "deg2rad", "rad2deg"),
        *("less", "less_equal", "greater", "greater_equal", "bitwise_and", "bitwise_or"),
        *("maximum", "minimum", "clip", "where", "matmul", "ones_like", "zeros_like"),
    )
} | {name: getattr(torch.special, name) for name in ("erf", "erfc", "expit", "gammaln", "ndtr")}


class Translated(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for an array. What it cannot translate raises an error, as a branch on it does."""

    def __init__(self, tensor: torch.Tensor) -> None:
        self.tensor = tensor

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        # After `a += b`, Python binds a to the result.
        is_plain = method == "__call__" and options.keys() <= {"out"}
        if not is_plain or options.get("out", inputs)[0] is not inputs[0]:
            return NotImplemented
        return self._apply(ufunc.__name__, inputs)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        return NotImplemented if options else self._apply(function.__name__, inputs)

    def __getitem__(self, index: Any) -> "Translated":
        return Translated(self.tensor[index])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        raise TypeError("cacute: this value has no array")

    def __bool__(self) -> bool:
        raise TypeError("cacute: this value has no truth")

    def _apply(self, name: str, inputs: Any) -> Any:
        # An operator takes a plain number faster than a tensor.
        if name in _OPERATORS:
            operands = (one if type(one) in (int, float) else self._operand(one) for one in inputs)
            return Translated(_OPERATORS[name](*operands))
        if name in _FUNCTIONS:
            return Translated(_FUNCTIONS[name](*map(self._operand, inputs)))
        return NotImplemented

    def _operand(self, value: Any) -> Any:
        if isinstance(value, Translated):
            return value.tensor
        return None if value is None else torch.tensor(np.array(value), device=self.tensor.device)


def untranslated(value: Any) -> Any:
    return value.tensor if isinstance(value, Translated) else value
