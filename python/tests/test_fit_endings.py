"""A fit says `Converged` at an optimum, and nowhere else."""

import math
import pickle

import cacute
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from cacute import FitStatus, FitWarning
from fits import everyday
from fits.everyday_models import MODELS

pytestmark = pytest.mark.filterwarnings("error")
in_both = pytest.mark.parametrize("xp", [torch, np], ids=["torch", "numpy"])

T = np.linspace(0, 4, 20)
NOISE = np.random.default_rng(0).normal(size=20)


def decay(xp, p, t=T):
    return p[0] * xp.exp(-p[1] * xp.asarray(t)) + p[2]


def best_loss(residuals, truth):
    return scipy.optimize.least_squares(residuals, truth, x_scale="jac", ftol=1e-14).cost


def assert_final(fit, function, result):
    again = fit(function, result.x)
    assert result.converged and again.converged, (result.message, again.message)
    assert again.loss >= result.loss - 1e-11 * abs(result.loss)


@in_both
@pytest.mark.usefixtures("fits_may_fail")
@pytest.mark.parametrize("name", MODELS)
def test_no_everyday_fit_makes_a_false_claim(xp, name):
    cases = list(everyday.cases_of(MODELS[name]))[:3]
    for dtype, margin in everyday.MARGIN.items():
        if dtype is np.float32 and not cases[0].fits_in_float32():
            continue
        outcomes = [case.outcome(everyday.ours(xp, dtype, case), margin) for case in cases]
        assert "false claim" not in outcomes and outcomes[1] == "right"


@in_both
def test_a_poisson_regression_is_found_from_ones(xp):
    age = np.linspace(20, 80, 200)
    counts = np.random.default_rng(0).poisson(np.exp(0.04 * age - 0.5)).astype(float)
    x, y = xp.asarray(age), xp.asarray(counts)

    def loss(p):
        return (xp.exp(p[0] + p[1] * x) - y * (p[0] + p[1] * x)).sum()

    result = cacute.minimize(loss, [1, 1])
    assert_final(cacute.minimize, loss, result)
    design = np.stack([np.ones(200), age])
    means = np.exp(np.asarray(result.x) @ design)
    assert design @ means == pytest.approx(design @ counts, rel=1e-7)
    covariance = np.linalg.inv(design * means @ design.T)
    assert np.asarray(result.covariance) == pytest.approx(covariance, rel=1e-4)


@in_both
def test_a_gumbel_likelihood_is_found_from_a_narrow_start(xp):
    sample = np.random.default_rng(0).gumbel(100, 15, 100)

    def loss(p):
        z = (xp.asarray(sample) - p[0]) / p[1]
        return (xp.log(p[1]) + z + xp.exp(-z)).sum()

    result = cacute.minimize(loss, [150, 1])
    assert_final(cacute.minimize, loss, result)
    assert result.x.tolist() == pytest.approx(scipy.stats.gumbel_r.fit(sample), rel=1e-6)


@in_both
def test_a_population_is_found_from_ones(xp):
    years = np.arange(50.0)
    people = 200 * np.exp(0.03 * years) + np.random.default_rng(0).normal(0, 3, 50)

    def residuals(p, xp=xp):
        return p[0] * xp.exp(p[1] * xp.asarray(years)) - xp.asarray(people)

    result = cacute.least_squares(residuals, [1, 1])
    assert_final(cacute.least_squares, residuals, result)
    assert result.loss == pytest.approx(best_loss(lambda p: residuals(p, np), [200, 0.03]))


@in_both
def test_forty_decays_are_found_from_ones(xp):
    random = np.random.default_rng(0)
    for truth in np.array([300, 0.7, 50]) * 3 ** random.uniform(-1, 1, (40, 3)):
        y = decay(np, truth) + 5 * random.normal(size=20)
        result = cacute.least_squares(
            lambda p, y: decay(xp, p) - xp.asarray(y), [1, 1, 1], args=(y,)
        )
        assert result.converged, result.message
        assert result.loss == pytest.approx(best_loss(lambda p, y=y: decay(np, p) - y, truth))


@in_both
@pytest.mark.parametrize("start", [[-6.6e8, -9e-8, 6.6e8], [1, 1e4, 1], [0, 0, 0]])
def test_a_fit_comes_back_from_where_it_has_run_away_or_died(xp, start):
    y = decay(np, [300, 0.7, 50]) + 5 * NOISE
    result = cacute.least_squares(lambda p: decay(xp, p) - xp.asarray(y), start)
    assert result.converged, result.message
    assert result.loss == pytest.approx(best_loss(lambda p: decay(np, p) - y, [300, 0.7, 50]))


@pytest.mark.usefixtures("fits_may_fail")
def test_float32_claims_only_what_it_has_reached():
    result = cacute.minimize(
        lambda p: 100 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2, torch.tensor([-1.2, 1])
    )
    assert result.converged and result.x.tolist() == pytest.approx([1, 1], abs=1e-5)
    # Meyer's thermistor, from the far start.
    x = 50 + 5 * torch.arange(16.0)
    y = 0.0056 * torch.exp(6181 / (x + 345)) + 2 * torch.randn(16)
    result = cacute.least_squares(
        lambda p: p[0] * torch.exp(p[1] / (x + p[2])) - y, torch.tensor([2, 4e5, 2.5e4])
    )
    assert result.loss < 100 or not result.converged


@in_both
@pytest.mark.parametrize(
    ("fit", "function", "start", "culprit"),
    [
        # Only the first point is off the floor, so the best rate is infinite.
        (
            "least_squares",
            lambda xp, p: decay(xp, p) - xp.asarray(5.0 * (T == 0) - (T[1] == T)),
            [1, 1, 1],
            1,
        ),
        (
            "least_squares",
            lambda xp, p: p[0] * xp.asarray(T) / (p[1] ** 2 + xp.asarray(T)) - xp.asarray(T**1.1),
            [1, 1],
            0,
        ),
        ("minimize", lambda xp, p: 1 + (p[0] - 2) ** 2 + xp.exp(-p[1]), [1, 1], 1),
        (
            "minimize",
            lambda xp, p: xp.log1p(
                xp.exp(xp.asarray(np.sign(2 - T)) * (p[0] * xp.asarray(T) + p[1]))
            ).sum(),
            [1, 1],
            1,
        ),
    ],
    ids=["rate", "saturation", "tail", "separation"],
)
def test_a_parameter_that_runs_away_is_named(xp, fit, function, start, culprit):
    with pytest.warns(FitWarning, match=rf"x\[{culprit}\]") as caught:
        result = getattr(cacute, fit)(lambda p: function(xp, p), start)
    assert not result.converged and len(caught) == 1 and caught[0].filename == __file__


@in_both
@pytest.mark.parametrize(
    ("fit", "function", "start", "optimum"),
    [
        ("minimize", lambda p: p[0] ** 2 + 5, [3], [0]),
        ("least_squares", lambda p: p**2 + 5, [3], [0]),
        ("minimize", lambda p: p[0] ** 4 - p[0] ** 2 * 2, [0], [1]),
        ("minimize", lambda p: abs(p[0] - 2) + 1, [0], [2]),
        ("minimize", lambda p: (p[0] / 6e23 - 1) ** 2, [1], [6e23]),
        ("minimize", lambda p: (p[0] / 6.6e-34 - 1) ** 2, [1], [6.6e-34]),
        (
            "least_squares",
            lambda p: [p[0] + 10 * p[1], p[2] - p[3], (p[1] - 2 * p[2]) ** 2, (p[0] - p[3]) ** 2],
            [3, -1, 0, 1],
            [0] * 4,
        ),
        (
            "least_squares",
            lambda p: [
                p[0] - 13 + ((5 - p[1]) * p[1] - 2) * p[1],
                p[0] - 29 + ((p[1] + 1) * p[1] - 14) * p[1],
            ],
            [0.5, -2],
            [11.412779, 0.896805],
        ),
    ],
)
def test_a_fit_at_its_optimum_does_not_say_stalled(xp, fit, function, start, optimum):
    result = getattr(cacute, fit)(lambda p: function(p if xp is torch else np.asarray(p)), start)
    assert result.converged, result.message
    assert abs(result.x).tolist() == pytest.approx(
        optimum, rel=1e-6, abs=0 if any(optimum) else 1e-6
    )


@in_both
def test_parameters_that_the_model_cannot_tell_apart_anywhere_are_no_failure(xp):
    random = np.random.default_rng(0)
    y = xp.asarray(decay(np, [3, 0.7, 0.5]) + 0.05 * NOISE)
    plain = cacute.least_squares(lambda p: decay(xp, p) - y, [1, 1, 1])
    for form in [
        lambda p: [p[0] * p[3], p[1], p[2]],
        lambda p: [p[0] * xp.exp(p[3]), p[1], p[2]],
        lambda p: [p[0], p[1] / p[3], p[2]],
        lambda p: [p[0], p[1], p[2] + p[3]],
    ]:
        for start in random.uniform(0.5, 2, (5, 4)):
            result = cacute.least_squares(
                lambda p, form: decay(xp, form(p)) - y, start, args=(form,)
            )
            assert result.converged and result.loss == pytest.approx(plain.loss), result.message
            assert np.isinf(result.standard_errors.tolist()).sum() == 2


@in_both
def test_a_phase_and_two_heights_for_one_wave_are_no_failure(xp):
    t, y = xp.asarray(T), xp.asarray(np.sin(T + 0.4) + 0.05 * NOISE)
    result = cacute.least_squares(
        lambda p: p[0] * xp.sin(t + p[1]) + p[2] * xp.cos(t) - y, [1, 1, 1]
    )
    assert result.converged, result.message


@in_both
def test_a_jump_is_no_optimum(xp):
    def loss(p):
        p = p if xp is torch else np.asarray(p)
        return (p[0] - 3) ** 2 + p[1] ** 2 + (1e10 if p[0] > 2 else 0)

    with pytest.warns(FitWarning):
        assert not cacute.minimize(loss, [1, 1], max_iter=200).converged


@pytest.mark.parametrize("tolerance", ["ftol", "xtol", "gtol"])
def test_a_tolerance_does_not_excuse_a_plateau(tolerance):
    y = decay(np, [300, 0.7, 50], T + 1) + NOISE
    result = cacute.least_squares(
        lambda p: decay(np, p, T + 1) - y, [1, 1e3, 1], **{tolerance: 1e-6}
    )
    assert result.converged and result.x[1] == pytest.approx(0.7, rel=0.05)


@pytest.mark.parametrize("start", [0, 1])
def test_a_term_that_autograd_misses_is_caught(start):
    result = cacute.minimize(lambda p: p[0] ** 2 + math.sin(p[0]), [start])
    assert result.converged and result.x.item() == pytest.approx(-0.4501836)
    assert result.covariance.item() == pytest.approx(1 / (2 + math.sin(0.4501836)), rel=1e-5)


def test_a_factor_that_autograd_misses_leaves_the_errors_right():
    t = torch.from_numpy(T)
    y = 3 * torch.exp(-t / 1.5) + 0.05 * torch.from_numpy(NOISE)
    right = cacute.least_squares(lambda p: p[0] / p[1] * torch.exp(-t / p[1]) - y, [1, 1])
    broken = cacute.least_squares(lambda p: p[0] / p[1].item() * torch.exp(-t / p[1]) - y, [1, 1])
    torch.testing.assert_close(broken.covariance, right.covariance, rtol=1e-6, atol=0)
    rows = cacute.least_squares(
        lambda p: p[:, :1] / p[:, 1:].detach() * torch.exp(-t / p[:, 1:]) - y,
        torch.ones(20, 2, dtype=torch.float64),
        batched=True,
    )
    torch.testing.assert_close(rows.covariance[7], right.covariance, rtol=1e-3, atol=0)


@pytest.mark.parametrize("slip", [lambda p: -1, lambda p: 1.01, lambda p: 1 / p[0], lambda p: 0])
def test_a_wrong_jacobian_is_told_and_replaced(slip):
    y = decay(np, [3, 0.7, 0.5]) + 0.05 * NOISE

    def jacobian(p):
        shape = np.exp(-p[1] * T)
        return np.stack([shape, -p[0] * T * shape * slip(p), np.ones(20)], 1)

    right = cacute.least_squares(lambda p: decay(np, p) - y, [1, 1, 1])
    with pytest.warns(FitWarning, match="jac does not agree"):
        result = cacute.least_squares(lambda p: decay(np, p) - y, [1, 1, 1], jacobian)
    assert result.converged and result.covariance == pytest.approx(right.covariance, rel=1e-5)


def test_a_gradient_of_the_wrong_size_is_caught_at_the_optimum_too():
    with pytest.warns(FitWarning, match="jac does not agree"):
        result = cacute.minimize(lambda p: np.sum((p - 1) ** 2), [1, 1], jac=lambda p: p - 1)
    assert result.standard_errors == pytest.approx([0.5**0.5] * 2)


def test_a_kink_at_the_start_is_no_wrong_derivative():
    a, y = np.stack([T, T**2], 1), 1 + T
    result = cacute.least_squares(
        lambda p: a @ abs(p) - y, [0, 0], lambda p: a * np.where(p < 0, -1, 1), max_iter=100
    )
    assert result.loss < result.initial_loss / 10


@pytest.mark.parametrize(
    "size",
    [lambda p: p[:1, :1], lambda p: p[:, :1].roll(1, 0), lambda p: p[:, :1] + 1e-3 * p.mean()],
)
def test_a_batch_that_reads_another_row_is_refused(size):
    t = torch.from_numpy(T)
    with pytest.raises(ValueError, match="must be independent"):
        cacute.least_squares(
            lambda p, y: size(p) * torch.exp(-p[:, 1:] * t) - y,
            torch.ones(30, 2, dtype=torch.float64),
            args=(torch.rand(30, 20, dtype=torch.float64),),
            batched=True,
        )


@in_both
def test_a_shared_array_as_long_as_the_batch_is_not_cut_in_silence(xp):
    with pytest.raises(ValueError, match="let the function capture"):
        cacute.least_squares(
            lambda p, t, y: p[:, :1] * xp.exp(-p[:, 1:] * t) - y,
            np.ones((20, 2)),
            args=(xp.asarray(T), xp.asarray(np.exp(-T) + 0.01 * NOISE[:, None])),
            batched=True,
        )


@pytest.mark.parametrize("kind", ["least_squares", "minimize", "batch"])
def test_a_result_is_whole_whatever_becomes_of_its_data(kind):
    y = decay(np, [3, 0.7, 0.5]) + 0.05 * NOISE

    def fit():
        if kind == "minimize":
            return cacute.minimize(lambda p: np.sum((decay(np, p) - y) ** 2), [1, 1, 1])
        if kind == "batch":
            return cacute.least_squares(
                lambda p: decay(np, p.T[..., None]) - y, np.ones((2, 3)), batched=True
            )
        return cacute.least_squares(lambda p: decay(np, p) - y, [1, 1, 1])

    errors, late = fit().standard_errors, fit()
    y *= 2
    assert np.isfinite(errors).all() and (late.standard_errors == errors).all()
    assert (pickle.loads(pickle.dumps(late)).standard_errors == errors).all()


def test_a_large_result_takes_its_errors_into_a_pickle_and_refuses_changed_data():
    a, y = torch.randn(300, 210, dtype=torch.float64), torch.randn(300, dtype=torch.float64)
    kept, late = (cacute.least_squares(lambda p: a @ p - y, np.zeros(210)) for _ in range(2))
    copy = pickle.loads(pickle.dumps(kept))
    torch.testing.assert_close(copy.covariance, (a.T @ a).inverse() * 2 * kept.loss / 90)
    y += 1
    with pytest.raises(RuntimeError, match="covariance=True"):
        _ = late.covariance


@in_both
def test_without_a_residual_to_spare_the_errors_are_infinite(xp):
    t = xp.asarray([0.0, 1.0], dtype=xp.float64)
    result = cacute.least_squares(lambda p: p[0] * t + p[1] - (2 * t + 1), [0, 0])
    assert (
        result.status is FitStatus.Converged and result.standard_errors.tolist() == [math.inf] * 2
    )


def test_the_report_names_the_operation_that_mixes_rows():
    network = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    x = torch.randn(60, 2)
    optimizer = cacute.CaCuLM(network.parameters(), max_iter=1)
    for _ in range(2):
        optimizer.step(lambda: network(x).cumsum(0) - 1)
        assert optimizer.last_step.slow_operation == "Cumsum"
    t = torch.from_numpy(T)
    assert cacute.least_squares(lambda p: p[0] * t + p[1] - t.sin(), [1, 1]).slow_operation == ""
    mixed = cacute.least_squares(lambda p: (p[0] * t + p[1]).cumsum(0) - t.sin(), [1, 1])
    assert mixed.slow_operation == "Cumsum"
