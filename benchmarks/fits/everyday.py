"""Everyday models from naive starts: how often a fit is right, and whether its status is true."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import cacute
import numpy as np
import scipy.optimize
import torch
from harness import Harness, median_seconds

from fits.everyday_models import MODELS, Curve, Likelihood
from fits.solvers import Vector

SEEDS = 3
OUTCOMES = ["right", "right, but says it failed", "local minimum", "honest failure", "false claim"]
# A fit is right within so much of the least χ² / 2, or of the least negative log-likelihood.
MARGIN = {np.float64: 1e-4, np.float32: 1e-2}
Answer = tuple[Any, bool]
"""The parameters, and whether the solver claims an optimum."""


@dataclass(frozen=True)
class Case:
    model: Curve | Likelihood
    data: Vector
    start: Vector

    def function(self, xp: Any, dtype: Any = np.float64) -> Callable[[Any], Any]:
        """The residuals of a curve, or the loss of a likelihood."""
        x, y = (xp.asarray(one.astype(dtype)) for one in (self.model.points, self.data))
        formula = self.model.formula
        if isinstance(self.model, Curve):
            return lambda p: formula(xp, x, *p) - y
        return lambda p: formula(xp, x, y, *p).sum()

    def loss(self, p: torch.Tensor) -> torch.Tensor:
        """A negative log-likelihood in float64, for curves too."""
        value: torch.Tensor = self.function(torch)(p)
        if isinstance(self.model, Curve):
            return (value / self.model.noise).square().sum() / 2
        return value

    def derivatives(self, p: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The gradient and the Hessian in units that make its diagonal 1, and those units."""
        hessian = torch.autograd.functional.hessian(self.loss, p)
        units = hessian.diagonal().rsqrt()
        return torch.func.grad(self.loss)(p) * units, hessian * units * units[:, None], units

    @cached_property
    def optimum(self) -> torch.Tensor:
        """From the truth, by SciPy."""
        truth = torch.tensor(self.model.truth, dtype=torch.float64)
        errors = self.derivatives(truth)[2].nan_to_num(1.0)
        found = scipy.optimize.minimize(
            lambda z: self.loss(truth + errors * torch.from_numpy(z)).item(),
            np.zeros(len(truth)),
            jac=lambda z: (
                errors * torch.func.grad(self.loss)(truth + errors * torch.from_numpy(z))
            ).numpy(),
        )
        return truth + errors * torch.from_numpy(found.x)

    def fits_in_float32(self) -> bool:
        excess = self.loss(self.optimum.float().double()) - self.loss(self.optimum)
        return bool(excess < MARGIN[np.float32] / 10)

    def is_local_minimum(self, p: torch.Tensor, margin: float) -> bool:
        """The Hessian is positive, a Newton step gains nothing, and no parameter has died."""
        gradient, hessian, _ = self.derivatives(p)
        if not hessian.isfinite().all() or torch.linalg.eigvalsh(hessian)[0] < 1e-12:
            return False
        doubled = p * (1 + torch.eye(len(p)))
        is_alive = all(not abs(self.loss(one) - self.loss(p)) < margin for one in doubled)
        return is_alive and bool(gradient @ torch.linalg.solve(hessian, gradient) / 2 < margin)

    def outcome(self, answer: Answer, margin: float) -> str:
        p, claims = torch.as_tensor(answer[0]).double(), answer[1]
        if self.loss(p) <= self.loss(self.optimum) + margin:
            return OUTCOMES[0 if claims else 1]
        if not claims:
            return "honest failure"
        return "local minimum" if self.is_local_minimum(p, margin) else "false claim"


def cases_of(model: Curve | Likelihood) -> Iterator[Case]:
    """From ones, from the guess, and from the guess with each entry up to three times off."""
    for seed in range(SEEDS):
        random = np.random.default_rng(seed)
        data, guess = model.data(random), np.array(model.guess, float)
        for start in np.ones_like(guess), guess, guess * 3 ** random.uniform(-1, 1, len(guess)):
            yield Case(model, data, start)


def ours(xp: Any, dtype: Any, case: Case) -> Answer:
    fit: Any = cacute.least_squares if isinstance(case.model, Curve) else cacute.minimize
    result = fit(case.function(xp, dtype), xp.asarray(case.start.astype(dtype)))
    return result.x, result.converged


def _scipy(method: str, case: Case, **options: Any) -> Answer:
    fit = scipy.optimize.least_squares if isinstance(case.model, Curve) else scipy.optimize.minimize
    try:
        result = fit(case.function(np), case.start, method=method, **options)
    except ValueError:
        return case.start, False
    return result.x, result.success


def _contenders(is_curve: bool) -> dict[str, tuple[Callable[[Case], Answer], Any]]:
    contenders: dict[str, tuple[Callable[[Case], Answer], Any]] = {
        f"cacute, {xp.__name__}, {dtype.__name__}": (partial(ours, xp, dtype), dtype)
        for dtype in MARGIN
        for xp in (torch, np)
    }
    patient: dict[str, Any] = {"ftol": 1e-12, "xtol": 1e-12, "gtol": 1e-12, "max_nfev": 5000}
    peers = (
        {
            "trf": partial(_scipy, "trf", **patient),
            "trf, x_scale='jac'": partial(_scipy, "trf", x_scale="jac", **patient),
            "dogbox": partial(_scipy, "dogbox", **patient),
            "lm": partial(_scipy, "lm", **patient),
        }
        if is_curve
        else {
            method: partial(_scipy, method, tol=1e-10, options={"maxiter": 5000})
            for method in ("BFGS", "L-BFGS-B", "Nelder-Mead", "Powell")
        }
    )
    return contenders | {name: (solve, np.float64) for name, solve in peers.items()}


def _rows(half: str, first: int) -> list[list[object]]:
    counts: dict[tuple[str, str], Counter[str]] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for model in list(MODELS.values())[first::2]:
            is_curve = isinstance(model, Curve)
            for case in cases_of(model):
                for name, (solve, dtype) in _contenders(is_curve).items():
                    if dtype is np.float64 or case.fits_in_float32():
                        key = f"{'curves' if is_curve else 'likelihoods'}, {half}", name
                        outcome = case.outcome(solve(case), MARGIN[dtype])
                        counts.setdefault(key, Counter())[outcome] += 1
    return [[*key, one.total(), *(one[name] for name in OUTCOMES)] for key, one in counts.items()]


HEADER = ["models", "", "fits", *OUTCOMES]


def compare(harness: Harness) -> None:
    harness.report("everyday", HEADER, _rows("held out", 1) + _rows("tuned on", 0))


def try_rule(harness: Harness) -> None:
    harness.report("everyday-tuning", HEADER, _rows("tuned on", 0))


def _times_of(case: Case) -> list[float]:
    """Microseconds of a fit with its errors, by us and by `curve_fit`."""
    x, y, start = case.model.points, case.data, case.start
    curve = partial(case.model.formula, np)
    works: list[Callable[[], object]] = [
        lambda: cacute.least_squares(lambda p: curve(x, *p) - y, start).standard_errors,
        lambda: scipy.optimize.curve_fit(curve, x, y, start),
    ]
    return [1e6 * seconds for seconds in median_seconds(works, 200)]


def small_fits(harness: Harness) -> None:
    """Each curve in NumPy from its guess."""
    rows: list[list[object]] = []
    ratios = []
    for name, model in MODELS.items():
        if isinstance(model, Curve):
            case = Case(model, model.data(np.random.default_rng(0)), np.array(model.guess, float))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                own, theirs = _times_of(case)
            ratios.append(own / theirs)
            rows.append([name, round(own), round(theirs), ratios[-1]])
    rows.append(["median", "", "", float(np.median(ratios))])
    harness.report("small-fits", ["model", "cacute, µs", "curve_fit, µs", "ratio"], rows)
