"""SciPy's arguments in our terms. Each works as it does there, or its error says what to write."""

import inspect
from collections.abc import Mapping
from typing import Any

from cacute._models import Function, as_derivative

Options = dict[str, Any]

_DIFFERENCES = ("2-point", "3-point", "cs")
_METHODS = {"bfgs": "CaCuBFGS", "l-bfgs-b": "CaCuLBFGS"}
_OTHER_METHODS = {
    *("nelder-mead", "powell", "cg", "newton-cg", "tnc", "cobyla", "cobyqa", "slsqp"),
    *("trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
}
_OPTIONS = {
    "maxiter": "max_iter",
    "maxfun": "max_nfev",
    "maxfev": "max_nfev",
    "disp": "progress",
    "ftol": "ftol",
    "gtol": "gtol",
    "xtol": "xtol",
    "xrtol": "xtol",
}
# These choose SciPy's way to the optimum, and not the optimum.
_SOLVER_TUNING = (
    *("epsfcn", "factor", "diag", "x_scale", "diff_step"),
    *("tr_solver", "tr_options", "jac_sparsity", "workers"),
)
_OWN_STEPS = "The steps of differences follow the function, so leave it out."
_OWN_SOLVER = "The solver is picked by the Jacobian's size and structure, so leave it out."
_OWN_HESSIAN = "The curvature comes from autograd or from differences, so leave it out."
_ADVICE = {
    "x_scale": "The scales follow the Jacobian, as with x_scale='jac', so leave it out.",
    "diff_step": _OWN_STEPS,
    "eps": _OWN_STEPS,
    "finite_diff_rel_step": _OWN_STEPS,
    "tr_solver": _OWN_SOLVER,
    "tr_options": _OWN_SOLVER,
    "jac_sparsity": _OWN_SOLVER,
    "hess": _OWN_HESSIAN,
    "hessp": _OWN_HESSIAN,
    "workers": "Leave it out. For many fits at once, least_squares has batched=True.",
    "constraints": "Only bounds are supported. Write others as a penalty, or in other parameters.",
}


def update_for_least_squares(options: Options, method: Any, given: Options) -> None:
    if method is not None and str(method).lower() not in ("lm", "caculm"):
        raise ValueError(
            "least_squares: the method is always Levenberg-Marquardt, which here takes bounds and "
            f"robust losses too. Leave out method={method!r}, or write 'lm'."
        )
    if callable(options["loss"]):
        raise ValueError(
            "least_squares: loss must be 'linear', 'huber', 'soft_l1', 'cauchy', 'arctan' or "
            "'poisson'. For a loss of your own, sum it over the residuals and call minimize."
        )
    if "f_scale" in given:
        _set(options, "loss_scale", given.pop("f_scale"), "f_scale", default=1.0)
    if given.pop("verbose", 0):
        options["progress"] = True
    if isinstance(given.get("x_scale"), str) and given["x_scale"] == "jac":
        del given["x_scale"]
    _refuse_rest("least_squares", given)


def update_for_curve_fit(options: Options, method: Any, jac: Any) -> Function | None:
    """Returns the Jacobian's function, if the user has one."""
    if method not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f"curve_fit: method must be 'lm', 'trf' or 'dogbox', got {method!r}")
    if options.keys() & {"args", "kwargs", "weights", "counts"}:
        raise ValueError("curve_fit: f gets only xdata and the parameters, and sigma sets weights")
    for name in _SOLVER_TUNING:
        options.pop(name, None)
    if limit := options.pop("maxfev", None):
        options["max_nfev"] = int(limit)
    derivative = _derivative_of("curve_fit", jac)
    if options.pop("col_deriv", False) and derivative:
        return lambda *args, **kwargs: as_derivative(derivative(*args, **kwargs)).mT
    return derivative


def update_for_minimize(options: Options, given: Options) -> None:
    method, own = options["method"], options["options"]
    name = method.lower() if isinstance(method, str) else method
    if name in _OTHER_METHODS or callable(name):
        raise ValueError(
            f"minimize: there is no method {method!r}. Leave it out, or name one of cacute's "
            "optimizers, such as 'CaCuBFGS' or 'CaCuLBFGS'. None needs a derivative from you."
        )
    options["method"] = _METHODS.get(name, method)
    for theirs in [key for key in own if key in _OPTIONS]:
        value, ours = own.pop(theirs), _OPTIONS[theirs]
        if ours == "progress":
            options[ours] |= bool(value)
        elif value is not None:
            _set(options, ours, int(value) if ours.startswith("max") else value, theirs)
    if "maxcor" in own:
        own["history_size"] = own.pop("maxcor")
    # As in SciPy, it fills in what `options` has not set.
    tolerance, target = given.pop("tol", None), "gtol" if name == "bfgs" else "ftol"
    options[target] = tolerance if options[target] is None else options[target]
    _refuse_rest("minimize", given | {key: own.pop(key) for key in own.keys() & _ADVICE})


def _set(options: Options, ours: str, value: Any, theirs: str, default: Any = None) -> None:
    if options[ours] not in (default, value):
        raise ValueError(f"cacute: {ours} and SciPy's {theirs} are the same option; give one")
    options[ours] = value


def _refuse_rest(caller: str, given: Options) -> None:
    for name, value in given.items():
        if name not in _ADVICE:
            raise TypeError(f"{caller}() got an unexpected keyword argument '{name}'")
        if not (value is None or (isinstance(value, tuple | list | dict) and not value)):
            raise ValueError(f"{caller}: SciPy's {name} is not supported. {_ADVICE[name]}")


def functions_of(caller: str, fun: Any, jac: Any) -> tuple[Function, Function | None]:
    """The function, and its derivative if the user has one."""
    if not callable(fun):
        raise TypeError(f"{caller}: fun must be a function, got {fun!r}")
    if jac is True and caller == "minimize":
        both = _LossAndGradient(fun)
        return both.loss, both.gradient
    return fun, _derivative_of(caller, jac)


def _derivative_of(caller: str, jac: Any) -> Function | None:
    if jac is None or jac is False or (isinstance(jac, str) and jac in _DIFFERENCES):
        return None
    if not callable(jac):
        raise ValueError(
            f"{caller}: jac must be a function that returns the derivative, got {jac!r}. Leave it "
            "out, and autograd or differences give that."
        )
    function: Function = jac
    return function


class _LossAndGradient:
    """Splits a function that returns both, and calls it once for a point."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._point: object = None
        self._gradient: Any = None

    def loss(self, x: Any, *args: Any) -> Any:
        point = type(x), x.tolist()
        both = self._function(x, *args)
        if not (isinstance(both, tuple | list) and len(both) == 2):
            raise ValueError("minimize: with jac=True, fun must return the loss and the gradient")
        self._point, self._gradient = point, both[1]
        return both[0]

    def gradient(self, x: Any, *args: Any) -> Any:
        if (type(x), x.tolist()) != self._point:
            self.loss(x, *args)
        return self._gradient


def tuple_of(args: Any, fun: Any, kwargs: Mapping[str, Any] | None) -> tuple[Any, ...]:
    """SciPy unpacks any sequence in `least_squares`, and only a tuple in `minimize`.

    So for the others, the function's signature decides. If it takes both, a list is unpacked.
    """
    if isinstance(args, tuple):
        return args
    readings = [(args,), *([tuple(args)] if _is_short_sequence(args) else [])]
    if isinstance(args, list):
        readings.reverse()
    return next((one for one in readings if _takes(fun, one, kwargs or {})), readings[0])


def _is_short_sequence(args: Any) -> bool:
    # No function has this many arguments, and a long array is slow to unpack.
    return isinstance(args, list) or (getattr(args, "ndim", 0) > 0 and len(args) < 256)


def _takes(fun: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> bool:
    try:
        inspect.signature(fun).bind(None, *args, **kwargs)
    except (TypeError, ValueError):
        return False
    return True
