import math
from contextlib import nullcontext

import cacute
import numpy as np
import pytest
import scipy.optimize
import torch
from cacute import FitStatus

pytestmark = pytest.mark.filterwarnings("error")


def rosenbrock(p):
    return (100 * (p[1:] - p[:-1] ** 2) ** 2 + (1 - p[:-1]) ** 2).sum()


@pytest.mark.parametrize("size", [2, 60, 300])
def test_it_converges_without_a_warning(size):
    start = torch.zeros(size, dtype=torch.float64)
    result = cacute.minimize(rosenbrock, start)
    assert result.converged, result.message
    torch.testing.assert_close(result.x, torch.ones_like(start), rtol=0, atol=1e-6)
    assert result.loss == rosenbrock(result.x) and not start.any()


@pytest.mark.parametrize("method", ["CaCuBFGS", "cacuadan+", cacute.CaCuLBFGS])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_covariance_of_a_likelihood_is_the_textbooks(method, dtype):
    sample = 3 + 2 * torch.randn(200, dtype=dtype)
    result = cacute.minimize(
        lambda p: -torch.distributions.Normal(p[0], p[1]).log_prob(sample).sum(),
        torch.ones(2, dtype=dtype),
        method=method,
    )
    deviation = sample.std(correction=0).item()
    assert result.converged, result.message
    assert result.x.tolist() == pytest.approx([sample.mean().item(), deviation], rel=1e-3)
    errors = [deviation / math.sqrt(200), deviation / math.sqrt(400)]
    assert result.standard_errors.tolist() == pytest.approx(errors, rel=1e-3)


@pytest.mark.parametrize("jac", [None, lambda p: scipy.optimize.rosen_der(p.numpy())])
def test_a_function_in_numpy_stays_within_its_bounds(jac):
    bounds = scipy.optimize.Bounds([-2, -2, -2], [2, 0.5, 2])

    def loss(p):
        assert (bounds.lb <= p.numpy()).all() and (p.numpy() <= bounds.ub).all()
        return scipy.optimize.rosen(p.numpy())

    ours = cacute.minimize(loss, np.zeros(3), jac=jac, bounds=bounds)
    theirs = scipy.optimize.minimize(scipy.optimize.rosen, np.zeros(3), bounds=bounds, tol=1e-14)
    assert ours.converged, ours.message
    assert ours.x.numpy() == pytest.approx(theirs.x, abs=1e-6)
    covariance = np.linalg.inv(scipy.optimize.rosen_hess(ours.x.numpy()))
    assert ours.covariance.numpy() == pytest.approx(covariance, rel=1e-3)


@pytest.mark.parametrize(
    ("loss", "start", "status"),
    [
        (lambda p: (p**4).sum(), [1.0, 2.0], FitStatus.Converged),
        (lambda p: (p**2 - 2 * p + 1).sum(), [3.0], FitStatus.Converged),
        (lambda p: 1e9 + (p[0] - 1) ** 2, [3.0, 1.0], FitStatus.Converged),
        (lambda p: p.sum(), [1.0], FitStatus.Unbounded),
        (lambda p: -(p**2).sum(), [1.0, 2.0], FitStatus.Unbounded),
        (lambda p: p[0] ** 2 - p[1] ** 2, [1.0, 0.0], FitStatus.Unbounded),
        (lambda p: (p**2).sum() - 4 * (p - p.detach()).sum(), [1.0], FitStatus.Converged),
        (lambda p: ((p**2).sum() - 2) ** 2, [2.0, 0.0], FitStatus.Converged),
        (lambda p: p.log().sum(), [-1.0], FitStatus.NonFinite),
    ],
)
def test_the_status_says_how_it_ended(loss, start, status):
    with nullcontext() if status is FitStatus.Converged else pytest.warns(cacute.FitWarning):
        result = cacute.minimize(loss, start)
    assert result.status is status, result.message


def test_a_parameter_that_the_loss_ignores_has_an_infinite_error():
    result = cacute.minimize(lambda p: (p[0] - 1) ** 2 / 8 + (p[1] + p[2]) ** 2, [0, 1, 1, 1])
    assert result.converged
    assert result.standard_errors.tolist() == pytest.approx([2, math.inf, math.inf, math.inf])


@pytest.mark.usefixtures("fits_may_fail")
def test_budgets_and_callbacks_end_it_early():
    calls = []

    def counted(p):
        calls.append(p)
        return rosenbrock(p)

    result = cacute.minimize(counted, [-1.2, 1], max_nfev=10)
    assert (result.status, result.evaluations, len(calls)) == (FitStatus.Exhausted, 10, 10)
    assert result.loss == rosenbrock(result.x) < result.initial_loss
    assert "max_iter" in cacute.minimize(rosenbrock, [-1.2, 1], max_iter=3).message
    stopped = cacute.minimize(rosenbrock, [-1.2, 1], callback=lambda now: now.loss < 1)
    assert stopped.status is FitStatus.Stopped and 0.1 < stopped.loss < 1


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (lambda p: p, {}, "use least_squares"),
        (rosenbrock, {"method": "simplex"}, "unknown method"),
        (rosenbrock, {"method": "CaCuLM"}, "use least_squares"),
        (rosenbrock, {"method": "CaCuBFGS", "bounds": (0, 1)}, "lower_bound is not supported"),
        (rosenbrock, {"bounds": [(0, 1), (2, 3)]}, "pair for each parameter"),
        (rosenbrock, {"options": {"history": 3}}, "unknown option 'history'"),
        (rosenbrock, {"options": {"max_iter": 3}}, "cannot be set"),
    ],
)
def test_bad_input_is_refused_by_name(loss, options, message):
    with pytest.raises(ValueError, match=message):
        cacute.minimize(loss, [0, 0], **options)


def test_a_covariance_past_max_memory_is_refused_before_any_call():
    def never(p):
        raise AssertionError

    with pytest.raises(ValueError, match="would pass max_memory"):
        cacute.minimize(never, torch.zeros(300), covariance=True, max_memory=1000)
