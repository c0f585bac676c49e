"""`curve_fit` as a stand-in for SciPy's, with every kind of model and data."""

import math
import pickle
import subprocess
import sys
import time

import cacute
import numpy as np
import pandas
import pytest
import scipy.optimize
import scipy.special
import torch
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("error")

T = np.linspace(0, 4, 30)


def decay(t, size, rate, floor):
    return size * np.exp(-rate * t) + floor


def torch_decay(t, size, rate, floor):
    return size * torch.exp(-rate * t) + floor


def noisy(*rows):
    return decay(T, 3, 0.7, 0.5) + np.random.default_rng(0).normal(0, 0.05, (*rows, len(T)))


Y = noisy()
COVARIANCE = 0.05**2 * 0.5 ** np.abs(T[:, None] - T)

# The tests in SciPy's TestCurveFit that ours fails, and why.
DIFFERENCES = {
    "test_full_output": "infodict lacks MINPACK's own fjac, ipvt and qtf",
    "test_gh13670": "the model may be called twice at one point",
    "test_gh4555b": "it pins the error of SciPy's own differences, which is 2e-6",
}


def test_scipys_own_tests_pass(tmp_path):
    (tmp_path / "stand_in.py").write_text(
        "import cacute, scipy.optimize as o\n"
        "o.curve_fit = o._minpack_py.curve_fit = cacute.curve_fit\n"
    )
    tests = f"{scipy.optimize.__path__[0]}/tests/test_minpack.py::TestCurveFit"
    options = ["-p", "stand_in", "-p", "no:cacheprovider", "-c", "/dev/null", "-rA", "--tb=short"]
    command = [sys.executable, "-m", "pytest", "--noconftest", tests, *options]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    outcomes = [line.split() for line in output.splitlines() if "::TestCurveFit::" in line]
    failed = {words[1].split("::")[-1] for words in outcomes if words[0] == "FAILED"}
    assert failed == DIFFERENCES.keys(), output
    assert sum(words[0] == "PASSED" for words in outcomes) >= 35


@pytest.mark.parametrize("model", [decay, torch_decay])
@pytest.mark.parametrize("kind", [list, np.array, pandas.Series, torch.tensor])
@pytest.mark.parametrize("sigma", [None, 0.05, 0.03 + 0.01 * T, COVARIANCE])
def test_every_model_and_data_give_scipys_answer(model, kind, sigma):
    given = {"sigma": sigma, "absolute_sigma": sigma is not None}
    theirs = scipy.optimize.curve_fit(decay, T, Y, **given)
    ours = cacute.curve_fit(model, kind(T), kind(Y), **given)
    for one, expected in zip(ours, theirs, strict=True):
        assert type(one) is (torch.Tensor if kind is torch.tensor else np.ndarray)
        assert_allclose(one, expected, rtol=1e-4)
    assert_allclose((ours.residuals**2).sum(), ours.chi_square)


def test_a_numpy_model_is_never_given_tensors():
    def standardized(x, slope):
        return slope * x / x.std()

    assert_allclose(cacute.curve_fit(standardized, T, 2 * T / T.std())[0], [2])


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (tuple, tuple),
        (np.array, tuple),
        (lambda both: tuple(map(torch.tensor, both)), tuple),
        (lambda both: {"u": both[0], "v": both[1]}, lambda x: (x["u"], x["v"])),
        (
            lambda both: pandas.DataFrame({"u": both[0], "v": both[1], "note": "a"}),
            lambda x: (x.u, x.v),
        ),
    ],
)
def test_several_variables(pack, unpack):
    def model(x, a, b):
        u, v = unpack(x)
        return a * u + v**b

    fit = cacute.curve_fit(model, pack([T, 1 + T[::-1]]), 2 * T + (1 + T[::-1]) ** 1.5)
    assert_allclose(fit.x, [2, 1.5])
    assert_allclose(fit.predict(pack([np.ones(2), np.full(2, 4.0)])), [10, 10])


def test_masked_and_omitted_points_stay_out():
    kept = np.arange(len(T)) != 7
    expected = cacute.curve_fit(decay, T[kept], Y[kept])
    holed = np.where(kept, Y, np.nan)
    for fit in (
        cacute.curve_fit(decay, T, np.ma.array(np.where(kept, Y, -999), mask=~kept)),
        cacute.curve_fit(torch_decay, torch.tensor(T), torch.tensor(holed), nan_policy="omit"),
        cacute.curve_fit(lambda _, *p: decay(T, *p), None, holed, [1, 1, 1], nan_policy="omit"),
        cacute.curve_fit(decay, T, [Y, holed], nan_policy="omit", batched=True).row(1),
    ):
        assert_allclose(fit.standard_errors, expected.standard_errors, rtol=1e-3)
        assert fit.degrees_of_freedom == 26


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"xdata": T[1:]}, "lengths of xdata and ydata"),
        ({"xdata": T[:, None]}, "lengths of xdata and ydata"),
        ({"xdata": (T, T[1:]), "f": lambda x, a: a * x[0] * x[1]}, "xdata, whose shapes differ"),
        ({"ydata": noisy(2)}, "batched=True"),
        ({"ydata": np.where(T > 3, np.nan, Y)}, r"ydata at \[22\]"),
        ({"xdata": np.where(T > 3, np.inf, T)}, "in xdata"),
        ({"ydata": ["a"] * 30}, "ydata must hold numbers"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": T - 1}, "sigma must be positive"),
        ({"sigma": T[1:] + 1}, "sigma` has incorrect shape"),
        ({"sigma": -COVARIANCE}, "sigma` must be positive definite"),
        ({"p0": {"size": 1, "rat": 1, "floor": 0}}, "p0 has the unknown name 'rat'"),
        ({"p0": {"size": 1, "floor": 0}}, "p0 has no start for 'rate'"),
        ({"bounds": {"rat": (0, 1)}}, "bounds has the unknown parameter 'rat'"),
        ({"bounds": {"rate": 1}}, r"bounds\['rate'\] must be a pair"),
        ({"bounds": {"rate": (2, 3)}, "p0": [1, 1, 1]}, "p0 of 'rate'"),
        ({"fixed": ["rat"]}, "fixed has the unknown parameter 'rat'"),
        ({"xdata": T[:2], "ydata": Y[:2]}, "parameters=3 must not exceed"),
        ({"loss": "poisson", "ydata": Y - 1}, "ydata must be counts"),
        ({"loss": "poisson", "sigma": 1}, "sigma has no place"),
        ({"starts": 0}, "starts must be at least 1"),
        ({"batched": True}, "a row of one length"),
        ({"batched": True, "ydata": noisy(30), "sigma": COVARIANCE}, "as many fits as points"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        cacute.curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | changes)


def test_a_lone_failure_raises_with_its_result_and_a_batch_warns():
    with pytest.raises(RuntimeError, match="Optimal parameters not found: Exhausted") as caught:
        cacute.curve_fit(decay, T, Y, maxfev=4)
    result = pickle.loads(pickle.dumps(caught.value)).result
    assert result.status is cacute.FitStatus.Exhausted and result.loss < result.initial_loss
    with pytest.warns(cacute.FitWarning, match="curve_fit: 1 of 2 fits"):
        fits = cacute.curve_fit(decay, T, [Y, Y * np.nan], batched=True, check_finite=False)
    assert fits.converged.tolist() == [True, False]
    with pytest.warns(cacute.FitWarning, match="The first is fit 1"):
        cacute.curve_fit(
            decay, T, [Y, np.where(T < 0.2, Y, np.nan)], batched=True, nan_policy="omit"
        )


def with_a_branch(t, size, rate, floor):
    return decay(t, size, rate, floor) if rate > 0 else floor + size + 0 * t


def normalized(t, size, rate, floor):
    shape = np.exp(-rate * t)
    return size * shape / shape.max() + floor


def by_special_function(t, size, rate, floor):
    return size * scipy.special.gammaincc(1, np.abs(rate) * t) + floor


def in_place(t, size, rate, floor):
    curve = np.where(t >= 0, np.exp(-rate * t), 0)
    curve *= size
    return curve + floor


def torch_normalized(t, size, rate, floor):
    shape = torch.exp(-rate * t)
    return size * shape / shape.max() + floor


@pytest.mark.parametrize(
    "model",
    [
        decay,
        torch_decay,
        with_a_branch,
        normalized,
        by_special_function,
        in_place,
        torch_normalized,
    ],
)
@pytest.mark.parametrize("has_own_points", [False, True])
def test_a_batch_gives_each_fit_its_lone_answer(model, has_own_points):
    # As many fits as points, so that no mistake shows in a shape.
    y, sigma = noisy(30), np.linspace(0.04, 0.06, 30)
    t = T * np.linspace(1, 2, 30)[:, None] if has_own_points else T
    fits = cacute.curve_fit(model, t, y, [2, 1, 0], sigma, True, batched=True)
    for row in (0, 17):
        own = t[row] if has_own_points else t
        lone = cacute.curve_fit(decay, own, y[row], [2, 1, 0], sigma, True)
        assert_allclose(fits.x[row], lone.x, rtol=1e-4)
        assert_allclose(fits.covariance[row], lone.covariance, rtol=1e-3)
        assert_allclose(fits.predict(T[:5])[row], lone.predict(T[:5]), rtol=1e-4)
        assert_allclose(fits.band(T[:5])[0][row], lone.band(T[:5])[0], rtol=1e-4)
        assert_allclose(fits.row(row).band()[1], lone.band()[1], rtol=1e-4)


def test_a_batch_calls_a_model_that_broadcasts_once_for_all_fits():
    calls = []

    def counted(*arguments):
        calls.append(None)
        return decay(*arguments)

    assert cacute.curve_fit(counted, T, noisy(500), [2, 1, 0], batched=True).converged.all()
    assert len(calls) < 100


def test_a_batch_takes_a_covariance_a_jacobian_and_a_constant_model():
    def jac(t, size, rate, floor):
        shape = np.exp(-rate * t)
        return np.array([shape, -size * t * shape, np.ones_like(t)]).T

    y = noisy(4)
    fits = cacute.curve_fit(decay, T, y, sigma=COVARIANCE, jac=jac, batched=True)
    assert_allclose(fits.x[3], scipy.optimize.curve_fit(decay, T, y[3], sigma=COVARIANCE)[0], 1e-4)
    means = cacute.curve_fit(lambda t, level: level, T, y, batched=True)
    assert_allclose(means.x[:, 0], y.mean(1), rtol=1e-6)


def test_a_batch_of_images_fits_each_spot():
    u, v = np.meshgrid(np.arange(7.0), np.arange(7.0))

    def spot(grid, across, down):
        return np.exp(-((grid[0] - across) ** 2 + (grid[1] - down) ** 2) / 3)

    places = np.random.default_rng(0).uniform(2, 4, (7, 2))
    images = [spot((u, v), *place) for place in places]
    assert_allclose(cacute.curve_fit(spot, (u, v), images, [3, 3], batched=True).x, places)


def test_only_a_long_batch_shows_its_progress(capsys, monkeypatch):
    cacute.curve_fit(decay, T, noisy(5), batched=True)
    assert not capsys.readouterr().err
    monkeypatch.setattr("cacute._fitting._QUIET_SECONDS", 1e-3)
    slow = {"batched": True, "callback": lambda _: time.sleep(2e-3)}
    cacute.curve_fit(decay, T, noisy(5), **slow, progress=False)
    assert not capsys.readouterr().err
    cacute.curve_fit(decay, T, noisy(5), **slow)
    lines = capsys.readouterr().err.splitlines()
    assert (lines[0], lines[-1]) == ("0 of 5 fits have ended", "5 of 5 fits have ended")


def wave(t, size, frequency):
    return size * np.sin(frequency * t)


WAVE = wave(T, 2, 7.3) + np.random.default_rng(0).normal(0, 0.1, len(T))


@pytest.mark.parametrize("model", [wave, lambda t, a, b: [a * math.sin(b * one) for one in t]])
def test_several_starts_find_the_best_minimum_within_the_bounds(model):
    seen = []

    def watched(t, size, frequency):
        seen.append(np.array(frequency, ndmin=1).ravel())
        return model(t, size, frequency)

    given = {"p0": [1, 1], "bounds": ([-5, 0.5], [5, 12])}
    first = cacute.curve_fit(watched, T, WAVE, **given)
    fit = cacute.curve_fit(watched, T, WAVE, **given, starts=24)
    assert abs(first.x[1] - 7.3) > 1 and abs(fit.x[1] - 7.3) < 0.02
    assert np.concatenate(seen).min() >= 0.5 and np.concatenate(seen).max() <= 12
    assert (max(map(len, seen)) > 20) == (model is wave)
    assert 1 <= fit.agreeing_starts < 24 and fit.initial_loss == pytest.approx(first.initial_loss)
    assert f"{fit.agreeing_starts} of 24 starts agree" in str(fit)
    again, other = (cacute.curve_fit(model, T, WAVE, **given, starts=24, seed=s) for s in (0, 1))
    assert again.evaluations == fit.evaluations != other.evaluations


def test_several_starts_serve_every_call():
    t, y, bounds = torch.tensor(T), torch.tensor(WAVE), ([0, 0.5], [5, 12])
    given = {"bounds": bounds, "starts": 24}
    for fit in (
        cacute.least_squares(lambda p: p[0] * (p[1] * t).sin() - y, [1, 1], **given),
        cacute.least_squares(lambda p: wave(T, *p) - WAVE, [1, 1], **given),
        cacute.minimize(lambda p: ((wave(T, *p) - WAVE) ** 2).sum(), [1, 1], **given),
        cacute.curve_fit(wave, T, [WAVE, 2 * WAVE], [1, 1], **given, batched=True).row(1),
    ):
        assert abs(fit.x[1] - 7.3) < 0.02 and fit.converged
    assert cacute.curve_fit(lambda t, a, b: a * t + b, T, Y, starts=9).agreeing_starts == 9


def test_a_drawn_start_outside_the_domain_is_passed_over():
    fit = cacute.curve_fit(lambda t, a: math.log(a) * t, T, 0.5 * T, starts=12)
    assert_allclose(fit.x, [math.exp(0.5)])
    assert 6 <= fit.agreeing_starts < 12
