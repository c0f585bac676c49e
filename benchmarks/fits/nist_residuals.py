"""NIST's regressions by least squares, judged by the certified parameters and their errors."""

import json
import statistics
import warnings
from collections.abc import Callable
from functools import partial

import cacute
import numpy as np
import scipy.optimize
import torch
from harness import Harness, median_seconds

from fits.nist import Regression, regressions
from fits.solvers import Vector

CERTIFIED_DIGITS = 11
SOLVED_DIGITS = 6
TIGHTEST = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}
Answers = dict[str, tuple[Vector, float]]
"""The parameters and the seconds of each regression."""


def digits_of(found: Vector, certified: Vector) -> float:
    """Of the worst entry."""
    error = np.nan_to_num(np.abs(found / certified - 1).max(), nan=1)
    return float(-np.log10(np.clip(error, 10.0**-CERTIFIED_DIGITS, 1)))


def _ours(fit: Regression) -> Vector:
    found: Vector = cacute.least_squares(fit.residuals, fit.start).x.numpy()
    return found


def _jacobians_of(fit: Regression) -> list[Callable[[torch.Tensor], torch.Tensor]]:
    functional = partial(torch.autograd.functional.jacobian, fit.residuals, vectorize=True)
    return [
        torch.func.jacfwd(fit.residuals),
        torch.func.jacrev(fit.residuals),
        functional,
        partial(functional, strategy="forward-mode"),
    ]


def _scipy_on(fit: Regression) -> dict[str, Callable[[], Vector]]:
    """With whichever of torch's Jacobians is the fastest on this regression."""
    jacobians = _jacobians_of(fit)
    times = median_seconds([partial(one, torch.tensor(fit.start)) for one in jacobians], 9)
    jacobian = jacobians[int(np.argmin(times))]

    def solve(**settings: object) -> Vector:
        found: Vector = scipy.optimize.least_squares(
            lambda b: fit.residuals(torch.from_numpy(b)).numpy(),
            fit.start,
            lambda b: jacobian(torch.from_numpy(b)).numpy(),
            **settings,
        ).x
        return found

    return {
        "SciPy's trf": partial(solve, method="trf", **TIGHTEST),
        "trf, x_scale='jac'": partial(solve, method="trf", x_scale="jac", **TIGHTEST),
        "SciPy's lm": partial(solve, method="lm", x_scale="jac", **TIGHTEST),
        "lm, default tolerances": partial(solve, method="lm", x_scale="jac", max_nfev=10_000),
    }


def _in_python(fits: list[Regression]) -> dict[str, Answers]:
    answers: dict[str, Answers] = {}
    for fit in fits:
        solvers: dict[str, Callable[[], Vector]] = {"cacute": partial(_ours, fit), **_scipy_on(fit)}
        times = median_seconds(list(solvers.values()), 5)
        for (contender, solve), seconds in zip(solvers.items(), times, strict=True):
            answers.setdefault(contender, {})[fit.name] = solve(), seconds
    return answers


def _in_cpp(harness: Harness, fits: list[Regression]) -> dict[str, Answers]:
    problems = [
        {
            "name": fit.name,
            "x": torch.atleast_2d(fit.x).tolist(),
            "y": fit.y.tolist(),
            "start": fit.start.tolist(),
        }
        for fit in fits
    ]
    path = harness.out / "nist.json"
    path.write_text(json.dumps(problems))
    return {
        contender: {name: (np.array(one["x"], float), one["seconds"]) for name, one in runs.items()}
        for contender, runs in harness.run_json("benchmarks/cacute_nist", path).items()
    }


def compare(harness: Harness) -> None:
    fits = list(regressions(harness.data_dir / "nist"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        answers = _in_python(fits) | _in_cpp(harness, fits)
    rows: list[list[object]] = []
    for contender, found in answers.items():
        digits = {fit.name: digits_of(found[fit.name][0], fit.parameters) for fit in fits}
        missed = [name for name, count in digits.items() if count < SOLVED_DIGITS]
        times = [seconds * 1e3 for _, seconds in found.values()]
        figures = statistics.mean(digits.values()), statistics.geometric_mean(times), sum(times)
        rows.append([contender, len(fits) - len(missed), *figures, ", ".join(missed)])
    header = ["", f"solved of {len(fits)}", "digits", "ms, geometric mean", "ms in all", "missed"]
    harness.report("nist-least-squares", header, rows)

    results = {fit.name: cacute.least_squares(fit.residuals, fit.start) for fit in fits}
    errors = {
        fit.name: digits_of(results[fit.name].standard_errors.numpy(), fit.standard_errors)
        for fit in fits
    }
    worst = sorted(errors, key=errors.__getitem__)[:4]
    harness.report(
        "nist-standard-errors",
        ["converged", *(f"digits, {name}" for name in worst)],
        [[sum(result.converged for result in results.values()), *map(errors.get, worst)]],
    )
