"""Models in NumPy, SciPy and pandas, as they are written, and the arguments of SciPy's calls."""

import math

import cacute
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
import torch
from scipy.optimize import rosen, rosen_der

pytestmark = pytest.mark.filterwarnings("error")

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(size=30)
Y = 1 + 2 * T + 0.1 * NOISE
X = np.stack([np.ones(30), T], 1)
TABLE = pd.DataFrame({"t": T, "y": Y})
LINE = np.linalg.lstsq(X, Y)[0]


def in_place(p):
    p *= 2
    return X @ p / 2 - Y


@pytest.mark.parametrize(
    "residuals",
    [
        lambda p: X @ p - Y,
        lambda p: Y - (p[0] + p[1] * T),
        lambda p: p[1] * (T - p[0]) + p[0] * (1 + p[1]) - Y,
        lambda p: np.polyval(p[::-1], T) - Y,
        lambda p: TABLE.y - p[0] - p[1] * TABLE.t,
        lambda p: TABLE.assign(one=1)[["one", "t"]] @ p - TABLE.y,
        lambda p: [p[0] + math.sqrt(p[1] ** 2) * t - y for t, y in zip(T, Y, strict=True)],
        lambda p: scipy.integrate.solve_ivp(lambda *_: p[1:], (0, 4), p[:1], t_eval=T).y[0] - Y,
        in_place,
    ],
)
@pytest.mark.parametrize("start", [[1, 1], np.ones(2), pd.Series([1, 1])], ids=type)
def test_a_model_works_as_it_is_written(residuals, start):
    result = cacute.least_squares(residuals, start)
    assert result.converged and np.asarray(result.x) == pytest.approx(LINE)
    errors = np.sqrt(np.diag(np.linalg.inv(X.T @ X)) * 2 * result.loss / 28)
    assert np.asarray(result.standard_errors) == pytest.approx(errors)


def test_the_result_has_the_form_that_the_function_takes():
    seen = []
    result = cacute.least_squares(lambda p: X @ p - Y, [1, 1], callback=seen.append)
    assert all(type(one) is np.ndarray for one in (result.x, result.covariance, seen[0].x))
    assert cacute.least_squares(lambda p: X @ p - Y, np.ones(2, np.float32)).x.dtype == np.float32
    for residuals, start in [
        (lambda p: X @ p - Y, torch.ones(2)),
        (lambda p: X @ p.numpy() - Y, [1, 1]),
        (lambda p: X @ p.detach().numpy() - Y, np.ones(2)),
        (lambda p: torch.from_numpy(X) @ p - torch.from_numpy(Y), np.ones(2)),
    ]:
        assert cacute.least_squares(residuals, start).x.numpy() == pytest.approx(LINE, rel=1e-5)


def test_a_likelihood_from_scipy_may_overflow_and_leave_its_domain_in_silence():
    sample = 3 + 2 * NOISE
    result = cacute.minimize(lambda p: -scipy.stats.norm.logpdf(sample, *p).sum(), [100, 0.01])
    assert result.converged and result.x == pytest.approx([sample.mean(), sample.std()])


@pytest.mark.parametrize(
    ("residuals", "error", "message"),
    [
        (lambda p: X @ p - Y[1:], ValueError, "could not be broadcast"),
        (lambda p: torch.exp(p[0]) * torch.ones(3) - torch.ones(4), RuntimeError, "must match"),
        (lambda p: X @ p.numpy() - Y[1:], ValueError, "could not be broadcast"),
        (lambda p: TABLE["time"] - p[0], KeyError, "time"),
    ],
)
def test_a_mistake_in_the_function_shows_as_itself(residuals, error, message):
    with pytest.raises(error, match=message):
        cacute.least_squares(residuals, [1, 1])


@pytest.mark.parametrize("weights", [None, 1 + T])
@pytest.mark.parametrize("jac", [None, lambda p: X])
def test_masked_points_stay_out(weights, jac):
    is_kept = np.arange(30) % 4 > 0
    masked = np.ma.masked_equal(np.where(is_kept, Y, -999), -999)
    result = cacute.least_squares(lambda p: X @ p - masked, [1, 1], jac, weights=weights)
    cut = cacute.least_squares(
        lambda p: (X @ p - Y)[is_kept],
        [1, 1],
        weights=None if weights is None else weights[is_kept],
    )
    assert result.x == pytest.approx(cut.x) and result.covariance == pytest.approx(cut.covariance)


def test_each_fit_of_a_batch_has_its_own_mask():
    rows = np.ma.masked_equal(np.where(np.eye(5, 30), -999, Y), -999)
    result = cacute.least_squares(
        lambda p, y: p @ X.T - y, np.ones((5, 2)), args=(rows,), batched=True
    )
    alone = cacute.least_squares(lambda p: np.delete(X @ p - Y, 3), [1, 1])
    assert result.converged.all() and result.x[3] == pytest.approx(alone.x)
    assert result.covariance[3] == pytest.approx(alone.covariance)


HERTZ = 1.7e9 + np.linspace(-500, 500, 30)
CURVES = {
    "narrow dip": (
        lambda xp, x, p: p[0] - p[1] * xp.exp(-(((x - p[2]) / p[3]) ** 2)),
        HERTZ,
        [1, 0.4, 1.7e9 + 25, 60],
        [1, 0.5, 1.7e9, 50],
        0.005 * NOISE,
    ),
    "slope of 0": (lambda xp, x, p: p[0] * x + p[1], T - 2, [0, 5], [1, 1], NOISE + NOISE[::-1]),
    "lifetime": (
        lambda xp, x, p: p[0] * xp.exp(-x / p[1]),
        1e-6 * T,
        [100, 1e-6],
        [50, 2e-6],
        NOISE,
    ),
    "mean": (lambda xp, x, p: p[0] + 0 * x, T, [1e12], [1], 1e3 * NOISE),
    "hidden offset": (
        lambda xp, x, p: 1e7 + p[0] * xp.exp(-p[1] * x),
        T,
        [3, 0.7],
        [1, 1],
        0.1 * NOISE,
    ),
}


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("as_likelihood", [False, True])
def test_differences_give_the_errors_that_autograd_gives(name, as_likelihood):
    curve, x, truth, start, noise = CURVES[name]
    y = curve(np, x, truth) + noise

    def fit(xp):
        def residuals(p):
            return (curve(xp, xp.asarray(x), p) - xp.asarray(y)) / noise.std()

        if as_likelihood:
            return cacute.minimize(lambda p: (residuals(p) ** 2).sum() / 2, start)
        return cacute.least_squares(residuals, start)

    exact, by_differences = fit(torch), fit(np)
    assert exact.converged and by_differences.converged, by_differences.message
    errors = exact.standard_errors.numpy()
    assert (abs(by_differences.x - exact.x.numpy()) < 0.01 * errors).all()
    assert by_differences.standard_errors == pytest.approx(errors, rel=1e-3, abs=0)


def bowl(p):
    return np.sum((p - np.arange(3, 3 + len(p))) ** 2)


@pytest.mark.parametrize(
    ("bounds", "start", "end"),
    [
        (((0, None), (0, None)), [1, 1], [3, 4]),
        (((0, 2), (0, 2)), [1, 1], [2, 2]),
        ([(0, 2), (0, 10)], [1, 1], [2, 4]),
        (np.array([[0, 2], [0, 3.5]]), [1, 1], [2, 3.5]),
        (([0, 0], [2, 3]), [1, 1], [2, 3]),
        (([0, 1], [2, 1]), [1, 1], [2, 1]),
        ([(0, 2), (None, 3), (6, None)], [1, 1, 1], [2, 3, 6]),
        ([(0, 2)], [1], [2]),
        (scipy.optimize.Bounds(0, 2), [1, 1], [2, 2]),
    ],
)
def test_minimize_takes_the_one_reading_of_its_bounds_that_makes_sense(bounds, start, end):
    assert cacute.minimize(bowl, start, bounds=bounds).x == pytest.approx(end)


@pytest.mark.parametrize(
    ("fit", "bounds", "start"),
    [
        (cacute.minimize, [(0, 2), (1, 3)], [0.5, 2.5]),
        (cacute.minimize, [(0, 2), (1, 3)], [9, 9]),
        (cacute.least_squares, ((0, 10), (0, 10)), [1, 1]),
        (cacute.least_squares, ((0, None), (0, None)), [1, 1]),
    ],
)
def test_bounds_with_two_readings_are_refused_with_both(fit, bounds, start):
    with pytest.raises(ValueError, match=r"\(lower, upper\), which means .* SciPy's pair .* means"):
        fit(bowl, start, bounds=bounds)


@pytest.mark.parametrize(
    "options",
    [
        {"jac": "2-point"},
        {"jac": rosen_der, "method": "BFGS", "tol": 1e-8},
        {"method": "L-BFGS-B", "bounds": [(-2, 2)] * 3, "options": {"maxiter": 1e3, "maxcor": 5}},
        {"fun": lambda p: (rosen(p), rosen_der(p)), "jac": True},
        {"fun": lambda p, pair: rosen(p) * pair[1], "args": [0, 2]},
        {"constraints": (), "hess": None, "callback": lambda xk: print(xk[0], np.copy(xk))},
    ],
)
def test_scipys_arguments_of_minimize_work(options):
    result = cacute.minimize(**{"fun": rosen, "x0": np.zeros(3)} | options)
    assert result.converged and result.x == pytest.approx(np.ones(3), abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"jac": "3-point", "method": "lm", "x_scale": "jac", "verbose": 0},
        {"jac": lambda p: scipy.sparse.csr_array(X)},
        {"jac": lambda p: scipy.sparse.linalg.aslinearoperator(X)},
        {"loss": "huber", "f_scale": 0.05},
        {"fun": lambda p, a, b, y: b * X @ p - a * y, "args": np.ones(2), "kwargs": {"y": Y}},
    ],
)
def test_scipys_arguments_of_least_squares_have_its_meaning(options):
    given = {"fun": lambda p: X @ p - Y, "x0": [1, 1], "ftol": 1e-14} | options
    theirs = scipy.optimize.least_squares(**given)
    assert cacute.least_squares(**given).x == pytest.approx(theirs.x, rel=1e-5)


def test_a_lone_number_is_a_start():
    assert cacute.minimize(lambda p: (p[0] - 2) ** 2, 0).x.tolist() == pytest.approx([2])
    assert cacute.least_squares(lambda p: np.exp(p[0]) - 2, 0).x == pytest.approx([math.log(2)])
    assert cacute.minimize(lambda p: torch.cosh(p - 2), 0).x.shape == ()


@pytest.mark.parametrize(
    ("fit", "options", "advice"),
    [
        (cacute.minimize, {"method": "Nelder-Mead"}, "Leave it out, or name"),
        (cacute.minimize, {"hess": np.eye}, "leave it out"),
        (cacute.minimize, {"constraints": {"type": "eq", "fun": np.sum}}, "Only bounds"),
        (cacute.minimize, {"options": {"eps": 1e-3}}, "leave it out"),
        (cacute.minimize, {"options": {"maxiter": 3}, "max_iter": 4}, "give one"),
        (cacute.minimize, {"jac": True}, "the loss and the gradient"),
        (cacute.least_squares, {"method": "trf"}, "Leave out method"),
        (cacute.least_squares, {"x_scale": [1, 2]}, "leave it out"),
        (cacute.least_squares, {"jac": True}, "must be a function"),
        (cacute.least_squares, {"loss": np.sqrt}, "call minimize"),
    ],
)
def test_scipys_other_arguments_get_an_error_that_says_what_to_write(fit, options, advice):
    with pytest.raises(ValueError, match=advice):
        fit(rosen, [0, 0], **options)
