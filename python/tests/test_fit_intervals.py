"""Errors, bands and intervals against lmfit and iminuit, for least squares and for counts."""

from functools import partial

import cacute
import iminuit
import lmfit
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import torch
from numpy.testing import assert_allclose
from test_curve_fit import decay, torch_decay

pytestmark = pytest.mark.filterwarnings("error")

T = np.linspace(0, 5, 14)
START = {"size": 2.0, "rate": 1.0, "floor": 0.3}


def minuit_of(half_chi_square, start, **limits):
    minuit = iminuit.Minuit(half_chi_square, *start, name=list(START))
    minuit.errordef, minuit.strategy, minuit.tol = 0.5, 2, 1e-4
    for name, limit in limits.items():
        minuit.limits[name] = limit
    return minuit.migrad().hesse().minos(cl=0.95)


def assert_has_minos_errors(fit, minuit):
    for name, error in minuit.merrors.items():
        sides = np.array(tuple(fit.interval(name))) - float(fit.x[name])
        assert_allclose(sides, [error.lower, error.upper], rtol=0.01)


def half_deviance(means, counts):
    return scipy.special.kl_div(counts, means).sum(-1)


@pytest.mark.parametrize("model", [decay, torch_decay])
@pytest.mark.parametrize("seed", range(3))
def test_least_squares_agree_with_lmfit(model, seed):
    sigma = 0.1 + 0.02 * T
    y = np.random.default_rng(seed).normal(decay(T, 3, 0.7, 0.5), sigma)
    fit = cacute.curve_fit(model, T, y, START, sigma)
    peer = lmfit.Model(decay).fit(y, t=T, weights=1 / sigma, **START)
    assert_allclose(
        [fit.chi_square, fit.reduced_chi_square, fit.degrees_of_freedom, fit.aic, fit.bic],
        [peer.chisqr, peer.redchi, peer.nfree, peer.aic, peer.bic],
        rtol=1e-6,
    )
    new = np.linspace(-1, 7, 9)
    for level in (0.68, 0.95):
        lower, upper = fit.band(new, level=level)
        assert_allclose((upper + lower) / 2, peer.eval(t=new), rtol=1e-4)
        assert_allclose((upper - lower) / 2, peer.eval_uncertainty(t=new, sigma=level), rtol=0.01)
        for name, ((_, low), (_, best), (_, high)) in peer.conf_interval(sigmas=[level]).items():
            assert_allclose(fit.standard_errors[name], peer.params[name].stderr, rtol=0.01)
            sides = np.array(tuple(fit.interval(name, level=level)))
            assert_allclose(sides - best, [low - best, high - best], rtol=0.01)


def test_known_errors_agree_with_minos():
    y = np.random.default_rng(0).normal(decay(T, 3, 0.7, 0.5), 0.2)
    fit = cacute.curve_fit(decay, T, y, START, 0.2, absolute_sigma=True)
    minuit = minuit_of(lambda *p: np.sum((decay(T, *p) - y) ** 2) / 0.08, START.values())
    assert_has_minos_errors(fit, minuit)


@pytest.mark.parametrize("model", [decay, torch_decay])
@pytest.mark.parametrize("size", [12, 300, 1e6])
def test_counts_agree_with_iminuit(model, size):
    t = np.linspace(0, 8, 60)
    counts = np.random.default_rng(1).poisson(decay(t, size, 0.7, size / 20))
    start = {"size": size / 2, "rate": 1, "floor": size / 5}
    fit = cacute.curve_fit(model, t, counts, start, loss="poisson")
    minuit = minuit_of(lambda *p: half_deviance(decay(t, *p), counts), [size, 0.7, size / 20])
    assert size > 12 or (counts == 0).sum() > 10
    assert_allclose(fit.loss, minuit.fval, rtol=1e-7)
    assert_allclose(fit.residuals**2, 2 * scipy.special.kl_div(counts, fit.predict()), atol=1e-6)
    assert_allclose(list(fit.standard_errors.values()), minuit.errors, rtol=0.01)
    assert_has_minos_errors(fit, minuit)
    fits = cacute.curve_fit(model, t, [counts, counts], start, loss="poisson", batched=True)
    assert_allclose(fits.standard_errors["rate"], minuit.errors["rate"], rtol=0.01)
    assert_allclose(fits.interval("rate").upper, fit.interval("rate").upper, rtol=1e-3)


def test_a_likelihood_agrees_with_minos():
    sample = np.random.default_rng(0).gumbel(100, 15, 25)

    def misfit(place, scale):
        z = (sample - place) / scale
        return np.sum(z + np.exp(-z) + np.log(scale))

    fit = cacute.minimize(lambda p: misfit(**p), {"place": 90, "scale": 10})
    minuit = iminuit.Minuit(misfit, place=90, scale=10)
    minuit.errordef, minuit.tol = 0.5, 1e-4
    assert_has_minos_errors(fit, minuit.migrad().minos(cl=0.95))


@pytest.mark.parametrize("bounds", [None, (0, np.inf)])
def test_sparse_counts_reach_the_likelihoods_maximum(bounds):
    t = np.linspace(0, 10, 40)
    counts = np.random.default_rng(0).poisson(decay(t, 20, 1, 0.02), (300, 40))
    fits = cacute.curve_fit(
        decay, t, counts, [10, 0.5, 1], bounds=bounds, loss="poisson", batched=True
    )
    assert fits.converged.all() and fits.predict().min() > -1e-4
    assert_allclose(fits.loss, half_deviance(fits.predict().clip(0), counts), atol=1e-3)
    for row in range(20):
        misfit = partial(lambda n, p: half_deviance(decay(t, *p), n), counts[row])
        minuit = iminuit.Minuit(misfit, [20, 1, 0.1])
        minuit.limits = (0, None)
        assert fits.loss[row] < minuit.migrad().fval + 1e-5


def test_a_row_of_zeros_has_a_mean_of_zero():
    fit = cacute.curve_fit(lambda t, mean: mean, T, np.zeros(14), bounds=(0, None), loss="poisson")
    with pytest.warns(cacute.FitWarning, match="lower side ends at a bound"):
        assert_allclose(tuple(fit.interval("mean")), [0, 1.959964**2 / 2 / 14], rtol=1e-4)


def test_least_squares_takes_counts_with_weights():
    counts = np.array([3, 0, 5, -999, 4])
    fit = cacute.least_squares(
        lambda p: p.expand(5), [1], loss="poisson", counts=counts, weights=[1, 1, 2, 0, 1]
    )
    assert_allclose([fit.x[0], fit.standard_errors[0]], [17 / 5, 17**0.5 / 5], rtol=1e-4)
    for given in ({"loss": "poisson"}, {"counts": counts}, {"loss": "poisson", "counts": counts}):
        with pytest.raises(ValueError, match="counts"):
            cacute.least_squares(lambda p: p.expand(5), [1], **given)


@pytest.mark.parametrize("points", [2, 3, 4, 11, 1000, 1001, 5000])
@pytest.mark.parametrize("level", [0.5, 0.95, 0.9999])
def test_a_mean_has_students_interval(points, level):
    y = np.random.default_rng(points).normal(size=points)
    fit = cacute.least_squares(lambda p: p - y, [1.0])
    half = scipy.stats.t.ppf((1 + level) / 2, points - 1) * scipy.stats.sem(y)
    assert_allclose(np.subtract(fit.band(lambda p: p[0], level), y.mean()), [-half, half], 1e-7)
    assert_allclose(np.subtract(tuple(fit.interval(0, level)), y.mean()), [-half, half], 1e-4)


def test_a_side_that_is_not_closed_says_so():
    y = 1 - 0.02 * T
    given = {"p0": {"time": 10}, "sigma": 0.3, "absolute_sigma": True}

    def interval(model, words, **more):
        with pytest.warns(cacute.FitWarning, match=f"the upper side {words}"):
            return cacute.curve_fit(model, T, y, **given, **more).interval("time")

    free = interval(lambda t, time: np.exp(-t / time), "is open")
    assert (free.upper, free.lower_end, free.upper_end) == (np.inf, "closed", "open")
    held = interval(lambda t, time: np.exp(-t / time), "ends at a bound", bounds=(0, 80))
    assert (held.upper, held.upper_end) == (80, "bound") and held.lower == pytest.approx(free.lower)
    edged = interval(lambda t, time: np.exp(-t / time) + 0 * np.sqrt(70 - time), "ends at the edge")
    assert_allclose(edged.upper, 70, rtol=1e-4)


def test_a_profile_that_finds_a_lower_loss_gives_no_interval():
    fit = cacute.minimize(lambda p: 0.3 * (p[0] ** 2 - 1) ** 2 + 0.2 * p[0], [1.0])
    with pytest.warns(cacute.FitWarning, match="unknown"):
        assert np.isnan(tuple(fit.interval(0))).all()


def test_an_interval_is_refused_for_other_data_or_a_wrong_question():
    y = decay(T, 3, 0.7, 0.5) + 0.05 * np.sin(9 * T)
    fit = cacute.least_squares(lambda p: decay(T, **p) - y, START)
    with pytest.raises(ValueError, match="unknown parameter 'rat'"):
        fit.interval("rat")
    with pytest.raises(ValueError, match="level must be a probability"):
        fit.interval("rate", 95)
    y += 1
    with pytest.raises(ValueError, match="have changed since the fit"):
        fit.interval("rate")


def test_a_band_is_infinite_only_where_an_untold_parameter_counts():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="could not be estimated"):
        fit = cacute.curve_fit(lambda t, a, b: a * t + b * (t > 9), T, T + np.sin(9 * T))
    assert np.isfinite(fit.band([1, 10])[1]).tolist() == [True, False]


def test_float32_tensors_keep_their_dtype():
    t = torch.linspace(0, 8, 60)
    counts = torch.poisson(torch_decay(t, 300, 0.7, 15), torch.Generator().manual_seed(0))
    narrow, wide = (
        cacute.curve_fit(torch_decay, t.to(dtype), counts.to(dtype), [100, 1, 1], loss="poisson")
        for dtype in (torch.float32, torch.float64)
    )
    assert narrow.x.dtype == narrow.band()[0].dtype == torch.float32
    assert_allclose(narrow.standard_errors, wide.standard_errors, rtol=0.01)
    assert_allclose(tuple(narrow.interval("rate")), tuple(wide.interval("rate")), rtol=1e-4)
