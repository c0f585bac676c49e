"""The problems in SciPy's own tests of `least_squares`, `curve_fit` and `minimize`.

The installed tests run on SciPy as usual. Each problem that SciPy solves is then given to cacute as
it is written, without general constraints and without the options that tune one of SciPy's solvers.
"""

import contextlib
import inspect
import io
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial, wraps
from pathlib import Path
from typing import Any
from unittest import mock

import cacute
import numpy as np
import pytest
import scipy.optimize
from harness import Harness

FILES = ["test_least_squares.py", "test_minpack.py", "test_optimize.py"]
OUTCOMES = ["right", "another minimum", "says it failed", "raises", "wrong in silence"]
Arguments = dict[str, Any]


@dataclass(frozen=True)
class Comparison:
    ours: Callable[[], cacute.FitResult]
    loss: float
    """SciPy's."""
    loss_from: Callable[[Any], float]
    """What SciPy reaches from another start."""
    x: Any = None
    errors: Any = None

    def outcome(self) -> tuple[str, str]:
        try:
            result = self.ours()
        except Exception as error:
            return "raises", repr(error)
        if not result.converged:
            return "says it failed", result.message
        detail = f"{result.loss} for {self.loss}"
        if _is_above(result.loss, self.loss):
            is_minimum = not _is_above(result.loss, self.loss_from(np.asarray(result.x)))
            return "another minimum" if is_minimum else "wrong in silence", detail
        # Where the residuals are rounding, so are the errors. Equal terms may have changed places.
        has_errors = self.errors is not None and np.isfinite(self.errors).all()
        if has_errors and self.loss > 1e-12 and np.allclose(result.x, self.x, rtol=0.1):
            errors = np.asarray(result.standard_errors)
            if not np.allclose(errors, self.errors, rtol=0.01, atol=0):
                return "wrong in silence", f"errors of {errors} for {self.errors}"
        return "right", detail


def _is_above(loss: float, other: float) -> bool:
    return bool(loss > other + 1e-6 * abs(other) + 1e-10)


def _pick(given: Arguments, *names: str) -> Arguments:
    return {name: given[name] for name in names if given.get(name) is not None}


def _least_squares(solve: Any, given: Arguments, theirs: Any) -> Comparison | None:
    problem = _pick(given, "fun", "jac", "bounds", "loss", "f_scale", "args", "kwargs")
    ours = partial(cacute.least_squares, x0=given["x0"], **problem)
    again = partial(solve, **problem)
    return Comparison(ours, theirs.cost, lambda x: again(x0=x).cost) if theirs.success else None


def _minimize(solve: Any, given: Arguments, theirs: Any) -> Comparison | None:
    if given.get("constraints") or callable(given.get("method")) or not theirs.get("success"):
        return None
    problem = _pick(given, "fun", "jac", "bounds", "args")
    ours = partial(cacute.minimize, x0=given["x0"], **problem)
    return Comparison(ours, float(np.squeeze(theirs.fun)), lambda x: solve(x0=x, **problem).fun)


def _curve_fit(solve: Any, given: Arguments, theirs: Any) -> Comparison:
    names = "f", "xdata", "ydata", "p0", "sigma", "absolute_sigma", "bounds", "jac", "nan_policy"
    problem = {name: given[name] for name in (*names, "method") if name in given}

    def loss_from(start: Any) -> float:
        again = solve(**problem | {"p0": start}, full_output=True, maxfev=100_000)
        return float(np.sum(again[2]["fvec"] ** 2) / 2)

    ours = partial(cacute.curve_fit, **problem)
    loss = loss_from(given.get("p0"))
    return Comparison(ours, loss, loss_from, theirs[0], np.sqrt(np.diag(theirs[1])))


@dataclass
class Adapter:
    """Stands in for SciPy's three functions, and notes how cacute does on each distinct problem."""

    outcomes: dict[tuple[str, str], tuple[str, str, str]] = field(default_factory=dict)
    test: str = ""
    is_busy: bool = False

    def pytest_runtest_setup(self, item: pytest.Item) -> None:
        self.test = getattr(item, "originalname", item.name)

    def around(self, solve: Any, comparison_of: Callable[..., Comparison | None]) -> Any:
        @wraps(solve)
        def both(*args: Any, **kwargs: Any) -> Any:
            theirs = solve(*args, **kwargs)
            given = inspect.signature(solve).bind(*args, **kwargs).arguments
            parts = _pick(given, "fun", "f", "x0", "p0", "jac", "bounds", "args", "loss", "sigma")
            key = solve.__name__, self.test + repr([_identity(part) for part in parts.values()])
            if not self.is_busy and key not in self.outcomes:
                with self._busy():
                    if comparison := comparison_of(solve, given, theirs):
                        self.outcomes[key] = self.test, *comparison.outcome()
            return theirs

        return both

    @contextlib.contextmanager
    def _busy(self) -> Iterator[None]:
        self.is_busy = True
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield
        finally:
            self.is_busy = False


def _identity(part: Any) -> Any:
    return getattr(part, "__qualname__", type(part).__name__) if callable(part) else part


def compare(harness: Harness) -> None:
    adapter = Adapter()
    folder = Path(scipy.optimize.__file__).parent / "tests"
    stand_ins = {
        name: adapter.around(getattr(scipy.optimize, name), comparison_of)
        for name, comparison_of in [
            ("least_squares", _least_squares),
            ("curve_fit", _curve_fit),
            ("minimize", _minimize),
        ]
    }
    # Some of SciPy's tests count the calls of their function, and so fail here.
    with (
        mock.patch.multiple(scipy.optimize, **stand_ins),
        mock.patch("scipy.optimize._minpack_py.curve_fit", stand_ins["curve_fit"]),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        files = [str(folder / name) for name in FILES]
        pytest.main([*files, "-c", "/dev/null", "-p", "no:cacheprovider", "--tb=no"], [adapter])
    counts: dict[str, Counter[str]] = {name: Counter() for name in [*stand_ins, "all"]}
    for (name, _), (_, outcome, _) in adapter.outcomes.items():
        counts[name][outcome] += 1
        counts["all"][outcome] += 1
    rows = [[name, one.total(), *(one[key] for key in OUTCOMES)] for name, one in counts.items()]
    harness.report("scipy-suite", ["", "problems", *OUTCOMES], rows)
    misses = Counter(one for one in adapter.outcomes.values() if one[1] != "right")
    harness.report(
        "scipy-suite-misses",
        ["test", "outcome", "", "problems"],
        [[*miss, count] for miss, count in misses.items()],
    )
