"""`least_squares` and `minimize`. They convert their arguments, and the core does the rest."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch

from cacute import _core, _scipy_arguments
from cacute._arrays import as_tensor
from cacute._bounds import read_bounds
from cacute._fit_result import FitProgress, FitResult, FitWarning, as_array, result_from
from cacute._models import (
    Form,
    Function,
    HasMask,
    Model,
    Residuals,
    Rows,
    as_derivative,
    as_floats,
    with_one_mask,
)

Callback = Callable[[FitProgress], bool | None]
Options = dict[str, Any]
Solve = Callable[[torch.Tensor, Options], Options]


def least_squares(
    fun: Function,
    x0: Any,
    jac: Function | str | None = None,
    bounds: Any = None,
    method: str | None = None,
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    weights: Any = None,
    loss: str = "linear",
    loss_scale: float = 1.0,
    batched: bool = False,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    max_iter: int | None = None,
    max_nfev: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    covariance: bool = False,
    absolute_sigma: bool = False,
    max_memory: float | None = None,
    **scipy_options: Any,
) -> FitResult:
    """Finds the x near `x0` with the least sum of squared residuals. `x0` stays as it is.

    A fit that fails gives a `FitWarning`.

    Args:
        fun: `fun(x, *args)` returns the residuals: a tensor or an array of any shape, or a list
            of them. It gets x as a tensor if autograd can follow it, and otherwise as an array.
        x0: The start. `x` has its shape, dtype and device. Numbers become float64.
        jac: `jac(x, *args)` returns the Jacobian, as [m, n]. By default it comes from autograd, or
            from differences where `fun` has no derivative. A wrong one is replaced by differences.
        bounds: `(lower, upper)`, each broadcast to `x0`. `fun` is never called outside them.
        weights: Multiplies each squared residual: 1 / sigma**2. 0 leaves one out, also a NaN.
        loss: "linear", "huber", "soft_l1", "cauchy" or "arctan", as in SciPy.
        loss_scale: The size from which a robust loss takes a weighted residual for an outlier.
        batched: Each row of `x0` is a fit of its own. `fun` gets some rows of `x`, and the same
            rows of each tensor or array in `args`, and returns a row of residuals for each.
        ftol: A fit has converged once the loss can fall by no more than this share.
        xtol: Or once a Newton step is this small beside x.
        gtol: Or once the gradient's norm is this small.
        max_iter: The most steps, by default 2,000.
        max_nfev: The most evaluations of `fun`, without those for a Jacobian or for the verdict.
        callback: Gets a `FitProgress` after each iteration. It stops the fit by returning True, or
            by raising `StopIteration`.
        progress: Prints the loss of each iteration to `sys.stderr`.
        covariance: Takes the covariance during the fit past 200 parameters too.
        absolute_sigma: Takes the weights for the true 1 / sigma**2, as in `curve_fit`.
        max_memory: The bytes for Jacobians and their factors, by default 2e9.
        kwargs: Further keyword arguments of `fun` and `jac`.
        scipy_options: SciPy's other arguments. Each works, or its error says what to write.
    """
    options: Options = {
        "weights": None if weights is None else as_tensor(_without_mask(weights), "weights"),
        "loss": loss,
        "loss_scale": loss_scale,
        "ftol": ftol,
        "xtol": xtol,
        "gtol": gtol,
        "max_iter": max_iter,
        "max_nfev": max_nfev,
        "progress": bool(progress),
        "covariance": covariance,
        "absolute_sigma": absolute_sigma,
        "max_memory": max_memory,
    }
    _scipy_arguments.update_for_least_squares(options, method, scipy_options)
    fun, jac = _scipy_arguments.functions_of("least_squares", fun, jac)
    args = _scipy_arguments.tuple_of(args, fun, kwargs)
    start = _start_of(x0, Model(fun, args, kwargs), bounds)
    options |= read_bounds("least_squares", bounds, start)
    model = Residuals(fun, args, kwargs)
    model.allows_scalar = start.numel() == 1 and not batched
    jacobian = jac and Model(jac, args, kwargs, as_derivative)
    solve: Solve = partial(_core.least_squares, model, jacobian)
    rows: Rows = ()
    if batched:
        places = torch.arange(len(start) if start.dim() else 0, device=start.device)
        rows = [places, *(as_tensor(args[place], "args") for place in model.cut)]
        solve = partial(_core.batched_least_squares, model, jacobian, list(rows))
    try:
        return _fit(solve, model, x0, start, options, callback)
    except HasMask:
        with np.errstate(all="ignore"):
            first = model.answer(_within_bounds(start, options), rows)
        model.mask = np.ma.getmaskarray(with_one_mask(first, batched))
    is_kept = torch.from_numpy(~model.mask)
    options["weights"] = is_kept if weights is None else options["weights"].where(is_kept, 0)
    return _fit(solve, model, x0, start, options, callback)


def minimize(
    fun: Function,
    x0: Any,
    args: Any = (),
    method: str | type | None = None,
    jac: Function | str | bool | None = None,
    *,
    bounds: Any = None,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    max_iter: int | None = None,
    max_nfev: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    covariance: bool = False,
    max_memory: float | None = None,
    options: Mapping[str, bool | int | float | str] | None = None,
    **scipy_options: Any,
) -> FitResult:
    """Finds a local minimum of `fun(x, *args)` near `x0`, which stays as it is.

    The covariance is the inverse Hessian, which suits a negative log-likelihood. The arguments that
    are not listed are those of `least_squares`.

    Args:
        method: One of the library's optimizers, or its name. By default CaCuLBFGS or CaCuBFGS.
        jac: `jac(x, *args)` returns the gradient. True if `fun` returns it after the loss.
        bounds: `(lower, upper)`, or SciPy's pair for each parameter.
        max_iter: The most steps, by default 10,000.
        max_nfev: The most evaluations of `fun`.
        options: The method's own options.
    """
    given = {
        "method": getattr(method, "_method", method),
        "options": dict(options or {}),
        "ftol": ftol,
        "xtol": xtol,
        "gtol": gtol,
        "max_iter": max_iter,
        "max_nfev": max_nfev,
        "progress": bool(progress),
        "covariance": covariance,
        "max_memory": max_memory,
    }
    _scipy_arguments.update_for_minimize(given, scipy_options)
    args = _scipy_arguments.tuple_of(args, fun, None)
    fun, gradient = _scipy_arguments.functions_of("minimize", fun, jac)
    start = _start_of(x0, Model(fun, args), bounds)
    given |= read_bounds("minimize", bounds, start)
    model = Model(fun, args, None, as_floats)
    solve = partial(_core.minimize, model, gradient and Model(gradient, args, None, as_derivative))
    return _fit(solve, model, x0, start, given, callback)


def _without_mask(weights: Any) -> Any:
    return weights.filled(0) if isinstance(weights, np.ma.MaskedArray) else weights


def _start_of(x0: Any, model: Model, bounds: Any) -> torch.Tensor:
    start = as_tensor(x0, "x0")
    start = start if start.is_floating_point() or start.is_complex() else start.double()
    if start.dim() > 0 or isinstance(x0, torch.Tensor):
        return start
    # SciPy makes a vector of a lone number, and a function that is written for it may index that.
    vector = start.reshape(1)
    inside = _within_bounds(vector, read_bounds("cacute", bounds, vector))
    with suppress(Exception), torch.enable_grad(), np.errstate(all="ignore"):
        model.answer(inside[0], ())
    return start if model.form in (Form.Graph, Form.Tensor) else vector


def _within_bounds(start: torch.Tensor, options: Options) -> torch.Tensor:
    lower, upper = options["lower_bound"], options["upper_bound"]
    return start if lower is None else start.clamp(lower.to(start), upper.to(start))


def _fit(
    solve: Solve,
    model: Model,
    x0: Any,
    start: torch.Tensor,
    options: Options,
    callback: Callback | None,
) -> FitResult:
    def gives_arrays() -> bool:
        return model.form is Form.Array and not isinstance(x0, torch.Tensor)

    def run(x: Any, given: Options) -> FitResult:
        # A trial that overflows is the solver's business, and nothing to warn of.
        with np.errstate(all="ignore"):
            return result_from(solve(torch.as_tensor(x), given), gives_arrays())

    def asks_to_stop(x: Any, loss: Any, iterations: Any, fits: Any) -> bool:
        figures = [x, loss.item(), iterations.item()] if fits is None else [x, loss, iterations]
        fields = map(as_array, [*figures, fits]) if gives_arrays() else [*figures, fits]
        try:
            return callback is not None and bool(callback(FitProgress(*fields)))
        except StopIteration:
            return True

    messages: list[str] = []
    options = options | {"callback": callback and asks_to_stop, "warn": messages.append}
    result = run(start, options)
    if result.errors is None:
        in_place = {"max_iter": 0, "max_nfev": None, "covariance": True, "progress": False}
        result.evaluate_again = partial(run, given=options | in_place)
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)
    return result
