"""`least_squares` and `minimize`. They convert their arguments, and the core does the rest."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch

from cacute import _core, _scipy_arguments
from cacute._arrays import as_tensor
from cacute._bounds import read_bounds
from cacute._fit_result import FitResult, as_array, result_from
from cacute._fit_status import FitProgress, FitWarning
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
    without_warnings,
)
from cacute._parameters import Start

Callback = Callable[[FitProgress], bool | None]
Options = dict[str, Any]
Solve = Callable[[torch.Tensor, Options], Options]

_QUIET_SECONDS = 2.0
"""A batch that takes longer shows its progress."""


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
    counts: Any = None,
    fixed: Iterable[str | int] | str = (),
    starts: int = 1,
    seed: int = 0,
    batched: bool = False,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    max_iter: int | None = None,
    max_nfev: int | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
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
        x0: The start. `x` has its shape, dtype and device. Numbers become float64. If it is a dict
            or a module, `fun` gets one too, and `x` is a dict.
        jac: `jac(x, *args)` returns the Jacobian, as [m, n]. By default it comes from autograd, or
            from differences where `fun` has no derivative. A wrong one is replaced by differences.
        bounds: `(lower, upper)`, each broadcast to `x0`. `fun` is never called outside them.
            With names, it may be a dict of such pairs.
        method: Each of SciPy's runs our one solver.
        args: Further arguments of `fun` and `jac`.
        weights: Multiplies each squared residual: 1 / sigma**2. 0 leaves one out, also a NaN.
        loss: "linear", "huber", "soft_l1", "cauchy" or "arctan", as in SciPy. Under "poisson",
            `fun` returns the means of `counts`.
        loss_scale: The size from which a robust loss takes a weighted residual for an outlier.
        counts: The measurements, under the Poisson loss.
        fixed: The names or places of parameters that stay at their start.
        starts: Tries so many starts, `x0` among them, and goes on from the best.
        seed: For the other starts.
        batched: Each row of `x0` is a fit of its own. `fun` gets some rows of `x`, and the same
            rows of each tensor or array in `args`, and returns a row of residuals for each.
        ftol: A fit has converged once the loss can fall by no more than this share.
        xtol: Or once a Newton step is this small beside x.
        gtol: Or once the gradient's norm is this small.
        max_iter: The most steps, by default 2,000.
        max_nfev: The most evaluations of `fun`, without those for a Jacobian or for the check of
            optimality.
        callback: Gets a `FitProgress` after each iteration. It stops the fit by returning True, or
            by raising `StopIteration`.
        progress: Prints the loss of each iteration to `sys.stderr`. By default only a batch that
            takes some seconds prints how far it is.
        covariance: Takes the covariance during the fit past 200 parameters too.
        absolute_sigma: Takes the weights for the true 1 / sigma**2, as in `curve_fit`.
        max_memory: The bytes for Jacobians and their factors, by default 2e9.
        kwargs: Further keyword arguments of `fun` and `jac`.
        scipy_options: SciPy's other arguments. Each works, or its error says what to write.

    Example::

        fit = cacute.least_squares(lambda p: x @ p - y, torch.zeros(8, 1))
        print(fit.x, fit.standard_errors)
    """
    options = options_of(
        method,
        loss=loss,
        loss_scale=loss_scale,
        starts=starts,
        seed=seed,
        ftol=ftol,
        xtol=xtol,
        gtol=gtol,
        max_iter=max_iter,
        max_nfev=max_nfev,
        progress=progress,
        covariance=covariance,
        absolute_sigma=absolute_sigma,
        max_memory=max_memory,
        **scipy_options,
    )
    options["weights"] = None if weights is None else as_tensor(_without_mask(weights), "weights")
    options["counts"] = None if counts is None else as_tensor(counts, "counts")
    fun, jac = _scipy_arguments.functions_of("least_squares", fun, jac)
    args = _scipy_arguments.tuple_of(args, fun, kwargs)
    fits = next((len(arg) for arg in args if batched and getattr(arg, "ndim", 0) > 0), None)
    start = Start.read(x0, "x0", batched, fits)
    fun = start.taking_rows(fun)
    _finish_start(start, "least_squares", Model(fun, args, kwargs), bounds, fixed)
    model = Residuals(fun, args, kwargs)
    model.allows_scalar = start.values.numel() == 1 and not batched
    jacobian = jac and Model(start.taking_rows(jac), args, kwargs, partial(_joined, start))
    if starts != 1 and not batched and not jac:
        options["of_all_starts"] = _mapped(lambda x: fun(x, *args, **(kwargs or {})), start)
    gives_arrays = partial(_gives_arrays, model, start)
    run = partial(fit_residuals, model, jacobian, start, options, callback, gives_arrays)
    try:
        return _warned(*run())
    except HasMask:
        rows: Rows = model.rows(start.values) if batched else ()
        with np.errstate(all="ignore"):
            first = model.answer(start.within_bounds(), rows)
        model.mask = np.ma.getmaskarray(with_one_mask(first, batched))
    is_kept = torch.from_numpy(~model.mask)
    options["weights"] = is_kept if weights is None else options["weights"].where(is_kept, 0)
    return _warned(*run())


def minimize(
    fun: Function,
    x0: Any,
    args: Any = (),
    method: str | type | None = None,
    jac: Function | str | bool | None = None,
    *,
    bounds: Any = None,
    fixed: Iterable[str | int] | str = (),
    starts: int = 1,
    seed: int = 0,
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

    The covariance is the inverse Hessian, which suits a negative log-likelihood.

    Args:
        fun: Returns a scalar. It gets x as a tensor if autograd can follow it, or else as an array.
        x0: The start: numbers, a tensor, a dict or a module.
        args: Further arguments of `fun` and `jac`.
        method: One of the library's optimizers, or its name. By default CaCuLBFGS or CaCuBFGS.
        jac: `jac(x, *args)` returns the gradient. True if `fun` returns it after the loss.
        bounds: `(lower, upper)`, or SciPy's pair for each parameter.
        fixed: The names or places of parameters that stay at their start.
        starts: Tries so many starts, `x0` among them, and goes on from the best.
        seed: For the other starts.
        ftol: It has converged once the loss can fall by no more than this share.
        xtol: Or once a Newton step is this small beside x.
        gtol: Or once the gradient's norm is this small.
        max_iter: The most steps, by default 10,000.
        max_nfev: The most evaluations of `fun`.
        callback: Gets a `FitProgress` after each iteration, and stops the fit by returning True.
        progress: Prints the loss of each iteration to `sys.stderr`.
        covariance: Takes the covariance during the fit past 200 parameters too.
        max_memory: The bytes for the Hessian and its factors, by default 2e9.
        options: The method's own options.
        scipy_options: SciPy's other arguments. Each works, or its error says what to write.

    Example::

        fit = cacute.minimize(lambda p: (p - 3).cosh().sum(), torch.zeros(2))
        print(fit.x, fit.message)
    """
    given = {
        "method": getattr(method, "_method", method),
        "options": dict(options or {}),
        "starts": starts,
        "seed": seed,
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
    start = Start.read(x0, "x0", is_batch=False)
    both = (start.taking_rows(one) if callable(one) else one for one in (fun, jac))
    fun, gradient = _scipy_arguments.functions_of("minimize", *both)
    _finish_start(start, "minimize", Model(fun, args), bounds, fixed)
    model = Model(fun, args, None, as_floats)
    derivative = gradient and Model(gradient, args, None, partial(_joined, start))
    solve = partial(_core.minimize, model, derivative)
    return _warned(*_fit(solve, start, given, callback, partial(_gives_arrays, model, start)))


def options_of(method: str | None = None, **given: Any) -> Options:
    """Those of `least_squares` that need no data, from our names or SciPy's."""
    options: Options = {"loss": "linear", "loss_scale": 1.0, "starts": 1}
    options |= dict.fromkeys(("seed", "ftol", "xtol", "gtol", "max_iter", "max_nfev", "progress"))
    options |= dict.fromkeys(("covariance", "absolute_sigma", "max_memory"))
    options |= {name: given.pop(name) for name in options.keys() & given.keys()}
    _scipy_arguments.update_for_least_squares(options, method, given)
    return options | dict.fromkeys(("weights", "counts", "of_all_starts"))


def fit_residuals(
    model: Model,
    jacobian: Model | None,
    start: Start,
    options: Options,
    callback: Callback | None,
    gives_arrays: Callable[[], bool],
) -> tuple[FitResult, list[str]]:
    """The result, and what to warn of."""
    solve: Solve = partial(_core.least_squares, model, jacobian)
    if start.is_batch:
        solve = partial(_core.batched_least_squares, model, jacobian, model.rows(start.values))
        if options["progress"] is None:
            options = options | {"progress": True, "progress_interval": _QUIET_SECONDS}
    return _fit(solve, start, options, callback, gives_arrays)


def _without_mask(weights: Any) -> Any:
    return weights.filled(0) if isinstance(weights, np.ma.MaskedArray) else weights


def _joined(start: Start, derivative: Any) -> torch.Tensor:
    """A derivative by named parameters may be a dict too."""
    if isinstance(derivative, Mapping):
        return start.layout.join(derivative, "what jac returns")
    return as_derivative(derivative)


def _gives_arrays(model: Model, start: Start) -> bool:
    return model.form is Form.Array and not start.is_tensor


def _finish_start(start: Start, caller: str, model: Model, bounds: Any, fixed: Any) -> None:
    # SciPy makes a vector of a lone number, and a function that is written for it may index that.
    if start.values.dim() == 0 and not start.is_tensor:
        vector = Start(start.values.reshape(1), start.layout, is_batch=False, is_tensor=False)
        vector.lower, vector.upper = read_bounds("minimize", bounds, vector.values)
        inside = vector.within_bounds()
        with suppress(Exception), torch.enable_grad(), np.errstate(all="ignore"):
            model.answer(inside[0], ())
        if model.form not in (Form.Graph, Form.Tensor):
            start.values = vector.values
    start.set_bounds(caller, bounds)
    start.fix(fixed)


def _mapped(function: Function, start: Start) -> Model | None:
    """The function for a row of x for each start, if `vmap` can make that."""
    first, mapped = start.within_bounds().detach(), torch.vmap(function)
    with suppress(Exception), without_warnings(), torch.enable_grad():
        rows = mapped(torch.stack([first, first]).requires_grad_())
        if first.dim() > 0 and rows.dim() > 1 and rows.requires_grad:
            return Model(mapped, form=Form.Graph)
    return None


def _fit(
    solve: Solve,
    start: Start,
    options: Options,
    callback: Callback | None,
    gives_arrays: Callable[[], bool],
) -> tuple[FitResult, list[str]]:
    def run(x: torch.Tensor, given: Options) -> FitResult:
        # A trial that overflows is the solver's business, and nothing to warn of.
        with np.errstate(all="ignore"):
            return result_from(solve(x, given), start, gives_arrays(), solve)

    def asks_to_stop(x: Any, loss: Any, iterations: Any, fits: Any) -> bool:
        figures = [x, loss.item(), iterations.item()] if fits is None else [x, loss, iterations]
        x, *rest = map(as_array, [*figures, fits]) if gives_arrays() else [*figures, fits]
        try:
            return callback is not None and bool(
                callback(FitProgress(start.layout.split(x), *rest))
            )
        except StopIteration:
            return True

    messages: list[str] = []
    options = options | {
        "progress": bool(options["progress"]),
        "progress_interval": options.get("progress_interval"),
        "lower_bound": start.lower,
        "upper_bound": start.upper,
        "names": start.layout.shapes,
        "callback": callback and asks_to_stop,
        "warn": messages.append,
    }
    result = run(start.values, options)
    if result.errors is None:
        in_place = {
            "max_iter": 0,
            "max_nfev": None,
            "starts": 1,
            "covariance": True,
            "progress": False,
        }
        result.evaluate_again = partial(run, given=options | in_place)
    return result, messages


def _warned(result: FitResult, messages: list[str]) -> FitResult:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)
    return result
