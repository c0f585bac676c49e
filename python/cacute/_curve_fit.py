"""`curve_fit`, which writes the residuals of a model for `least_squares`."""

import inspect
import math
import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch

from cacute import _scipy_arguments
from cacute._curve_data import Data, read_data
from cacute._curve_problem import CurveProblem
from cacute._curve_result import CurveFit
from cacute._fit_status import FitError, FitStatus, FitWarning
from cacute._fitting import Callback, fit_residuals, options_of
from cacute._models import Function
from cacute._parameters import Layout, Start


class _TooFewPoints(ValueError, TypeError):
    """SciPy raises a TypeError for this."""


def curve_fit(
    f: Function,
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: str | None = None,
    jac: Function | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    fixed: Iterable[str | int] | str = (),
    loss: str = "linear",
    batched: bool = False,
    callback: Callback | None = None,
    **options: Any,
) -> Any:
    """Fits `f(xdata, *parameters)` to `ydata`, and returns a `CurveFit`.

    That unpacks as SciPy's `popt, pcov`. A lone fit that fails raises a `FitError`, which is a
    `RuntimeError` with the `result`. A batch gives a `FitWarning`.

    Args:
        f: The model, in NumPy or torch. It may be a module, whose parameters are then fitted.
        xdata: What `f` gets first. Several variables go in a tuple, a dict or a DataFrame.
        ydata: The measurements. For several data sets, a list, which `f` then returns too.
        p0: The start: numbers, a dict that `f` gets as keywords, or a module that it gets whole.
            By default ones, within the bounds.
        sigma: The errors of `ydata`: a number, one for each point, or their covariance.
        absolute_sigma: Takes `sigma` for the true errors. Otherwise the residuals set their scale.
        check_finite: False skips the check of the data for NaN and infinities.
        bounds: `(lower, upper)`, or a dict with such a pair for some names.
        method: Each of SciPy's runs our one solver.
        jac: `jac(xdata, *parameters)` returns the model's derivatives, as [points, parameters].
        full_output: Returns SciPy's `popt, pcov, infodict, mesg, ier`.
        nan_policy: "omit" leaves out the points that are NaN.
        fixed: The names or places of parameters that stay at their start.
        loss: "poisson" if `ydata` are counts, or a robust loss of `least_squares`.
        batched: Each row of `ydata` is a fit of its own. `p0`, `sigma` and the variables may have
            a row for each too.
        callback: Gets a `FitProgress` after each iteration, and stops the fit by returning True.
        options: Those of `least_squares`, such as `starts`, `seed` and `max_nfev`.

    Example::

        t = torch.linspace(0, 1, 20)
        fit = cacute.curve_fit(lambda t, a, b: a * t + b, t, t + torch.randn(20) / 10)
        print(fit)
    """
    if not callable(f):
        raise TypeError(f"curve_fit: f must be a function, got {f!r}")
    jac = _scipy_arguments.update_for_curve_fit(options, method, jac)
    data = read_data(xdata, ydata, sigma, batched, nan_policy, check_finite)
    start = _start_of(f, p0, bounds, data, batched)
    if method == "lm" and _has_finite_bound(start):
        raise ValueError("curve_fit: as in SciPy, method='lm' takes no bounds; leave it out")
    start.fix(fixed)
    _check_counts(data, loss, sigma)
    given = options_of(loss=loss, absolute_sigma=absolute_sigma, **options)
    free = _count_free(start)
    data = data.failing_below(free) if batched else data
    problem = CurveProblem(f, jac, start, data, loss == "poisson", given["starts"] != 1)
    if free > problem.points:
        raise _TooFewPoints(
            f"curve_fit: The number of func parameters={free} must not exceed the number of data "
            f"points={problem.points} in ydata"
        )
    result, messages = fit_residuals(
        problem.model(),
        problem.jacobian(),
        start,
        given | problem.options(),
        callback,
        gives_arrays=lambda: not (data.is_tensor or start.is_tensor),
    )
    fit = CurveFit(**vars(result), problem=problem)
    if not batched and fit.status not in (FitStatus.Converged, FitStatus.Stopped):
        raise FitError(f"Optimal parameters not found: {fit.message}", fit)
    for message in messages:
        warnings.warn(message.replace("least_squares", "curve_fit", 1), FitWarning, stacklevel=2)
    if not batched and fit.errors is not None and not math.isfinite(fit.covariance.sum()):
        # A script that filters SciPy's warning has imported it.
        category = getattr(sys.modules.get("scipy.optimize"), "OptimizeWarning", FitWarning)
        warnings.warn("Covariance of the parameters could not be estimated", category, stacklevel=2)
    if full_output:
        return (*fit, {"nfev": fit.evaluations, "fvec": fit.residuals}, fit.message, 1)
    return fit


def _start_of(f: Function, p0: Any, bounds: Any, data: Data, is_batch: bool) -> Start:
    fits = len(data.y) if is_batch else None
    if p0 is None and isinstance(f, torch.nn.Module) and any(True for _ in f.parameters()):
        p0 = f
    signature = _signature_of(f)
    names = [one.name for one in signature if one.kind <= one.POSITIONAL_OR_KEYWORD][1:]
    if p0 is None and not names:
        raise ValueError("curve_fit: Unable to determine number of fit parameters; pass p0")
    start = Start.read(np.ones(len(names)) if p0 is None else p0, "p0", is_batch, fits)
    if isinstance(p0, Mapping):
        _check_names(signature, p0)
    if not start.layout.is_dict:
        start.values = _as_rows(start.values, fits)
        count = start.values.shape[-1]
        rest = next((one.name for one in signature if one.kind is one.VAR_POSITIONAL), "p")
        labels = [*names, *(f"{rest}[{j}]" for j in range(count - len(names)))][:count]
        start.layout = Layout(dict.fromkeys(labels, ()))
    if not start.is_tensor:
        # As in SciPy, arrays are fitted in float64. Tensors keep their precision and their device.
        like = next((one for one in data.x.leaves if isinstance(one, torch.Tensor)), data.y)
        device = like.device if data.y.is_cpu else data.y.device
        dtype = torch.promote_types(data.y.dtype.to_real(), torch.float32)
        start.values = start.values.to(
            device, start.values.dtype if start.values.is_complex() else dtype
        )
    start.set_bounds("curve_fit", bounds)
    if start.lower is not None and start.upper is not None and not start.values.is_complex():
        _place_within(start, start.lower.detach(), start.upper.detach(), is_default=p0 is None)
    return start


def _signature_of(f: Function) -> list[inspect.Parameter]:
    """Empty if it has none, as a ufunc may not."""
    try:
        function = f.forward if isinstance(f, torch.nn.Module) else f
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def _check_names(signature: list[inspect.Parameter], p0: Mapping[str, Any]) -> None:
    if not signature or signature[0].kind is signature[0].VAR_POSITIONAL:
        return
    own = [one for one in signature[1:] if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    names = [one.name for one in own]
    takes_any = signature[-1].kind is signature[-1].VAR_KEYWORD
    if not takes_any and (unknown := [name for name in p0 if name not in names]):
        raise ValueError(f"curve_fit: p0 has the unknown name {unknown[0]!r}; f takes {names}")
    if missing := [one.name for one in own if one.default is one.empty and one.name not in p0]:
        raise ValueError(f"curve_fit: p0 has no start for {missing[0]!r}")


def _as_rows(values: torch.Tensor, fits: int | None) -> torch.Tensor:
    if fits is None:
        return values.reshape(-1)
    if values.dim() > 2 or (values.dim() == 2 and len(values) != fits):
        raise ValueError(
            f"curve_fit: p0 must be one start, or one for each of the {fits} rows of ydata, got "
            f"shape {tuple(values.shape)}"
        )
    return values.reshape(*values.shape[:-1], -1).expand(fits, -1)


def _place_within(start: Start, lower: torch.Tensor, upper: torch.Tensor, is_default: bool) -> None:
    values = start.values
    try:
        lower, upper = (end.to(values).expand(values.shape) for end in (lower, upper))
    except RuntimeError:
        raise ValueError(
            f"curve_fit: each side of bounds must be a number, or have {values.shape[-1]} of them"
        ) from None
    if is_default:
        # SciPy's choice: the middle of two bounds, and 1 away from a lone one.
        one_sided = (lower + 1).where(lower.isfinite(), (upper - 1).where(upper.isfinite(), 1))
        start.values = ((lower + upper) / 2).where((upper - lower).isfinite(), one_sided)
    elif (is_outside := ((values < lower) | (values > upper)) & (lower < upper)).any():
        entry = int(is_outside.nonzero()[0, -1])
        name = next(name for name, span in start.layout.spans().items() if entry in span)
        raise ValueError(f"curve_fit: Initial guess is outside of provided bounds: p0 of {name!r}")


def _has_finite_bound(start: Start) -> bool:
    return any(end is not None and bool(end.isfinite().any()) for end in (start.lower, start.upper))


def _check_counts(data: Data, loss: str, sigma: Any) -> None:
    if loss != "poisson":
        return
    if sigma is not None:
        raise ValueError("curve_fit: sigma has no place under loss='poisson'; counts set their own")
    if data.y.is_complex() or (data.y < 0).any():
        raise ValueError(
            "curve_fit: under loss='poisson', ydata must be counts, which are never negative. Fit "
            "the raw counts, with any background in the model"
        )


def _count_free(start: Start) -> int:
    if start.lower is None or start.upper is None:
        return start.values.shape[-1]
    is_free = start.lower.cpu() != start.upper.cpu()
    return int(is_free.expand(start.values.shape).sum(-1).min())
