import math
import os
from contextlib import nullcontext
from pathlib import Path

import cacute
import numpy as np
import pytest
import scipy.optimize
import torch
from cacute import FitStatus
from fits.nist import regressions

pytestmark = pytest.mark.filterwarnings("error")

T = torch.linspace(0, 4, 40, dtype=torch.float64)
START = [1.0, 1.0, 0.0]


def decay(p, t=T):
    return p[0] * torch.exp(-p[1] * t) + p[2]


def decay_in_numpy(t, *p):
    return p[0] * np.exp(-p[1] * t) + p[2]


@pytest.fixture
def y():
    return decay([3, 0.7, 0.5]) + 0.05 * torch.randn_like(T)


def by_scipy(y, **options):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    return scipy.optimize.least_squares(
        lambda p: decay_in_numpy(T.numpy(), *p) - y.numpy(), START, **tight, **options
    )


@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan"])
def test_losses_and_covariances_are_scipys(y, loss):
    y[::7] += 1
    theirs = by_scipy(y, loss=loss, f_scale=0.2)
    ours = cacute.least_squares(lambda p: decay(p) - y, START, loss=loss, loss_scale=0.2)
    assert ours.converged and ours.status is FitStatus.Converged
    assert ours.loss == pytest.approx(theirs.cost, rel=1e-12)
    assert ours.x.numpy() == pytest.approx(theirs.x, rel=1e-6)
    covariance = np.linalg.inv(theirs.jac.T @ theirs.jac) * 2 * theirs.cost / (len(T) - 3)
    assert ours.covariance.numpy() == pytest.approx(covariance, rel=1e-5)


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_weights_are_inverse_variances_as_in_curve_fit(y, absolute_sigma):
    sigma = 0.1 + T / 10
    x, covariance = scipy.optimize.curve_fit(
        decay_in_numpy, T.numpy(), y.numpy(), START, sigma.numpy(), absolute_sigma
    )
    ours = cacute.least_squares(
        lambda p: decay(p) - y, START, weights=sigma**-2, absolute_sigma=absolute_sigma
    )
    assert ours.x.numpy() == pytest.approx(x, rel=1e-5)
    assert ours.standard_errors.numpy() == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-4)


@pytest.mark.parametrize("model", [decay, lambda p, t: decay(p.detach(), t)])
def test_a_weight_of_zero_leaves_out_a_missing_point(y, model):
    t, is_kept = T.clone(), torch.arange(len(T)) % 5 > 0
    y[0], t[5] = math.nan, math.nan
    masked = cacute.least_squares(lambda p: model(p, t) - y, START, weights=is_kept)
    cut = cacute.least_squares(lambda p: decay(p, t[is_kept]) - y[is_kept], START)
    torch.testing.assert_close(masked.x, cut.x)
    torch.testing.assert_close(masked.standard_errors, cut.standard_errors)


@pytest.mark.parametrize(
    "function",
    [
        lambda p, y: decay_in_numpy(T.numpy(), *p.numpy()) - y.numpy(),
        lambda p, y: p[0] * torch.exp(-p[1].item() * T) + p[2] - y,
        lambda p, y: [decay(p)[:10] - y[:10], decay(p)[10] - y[10], decay(p)[11:] - y[11:]],
        lambda p, y: torch.view_as_complex((decay(p) - y).view(-1, 2)),
        lambda p, y: torch.utils.checkpoint.checkpoint(decay, p, use_reentrant=False) - y,
    ],
    ids=["numpy", "item", "list", "complex", "checkpoint"],
)
def test_any_way_to_write_the_function_gives_the_same_fit(y, function):
    ours = cacute.least_squares(function, np.array(START), args=(y,))
    assert ours.converged
    assert ours.x.numpy() == pytest.approx(by_scipy(y).x, rel=1e-7)


def test_a_given_jacobian_replaces_autograd(y):
    def residuals(p):
        assert not p.requires_grad
        return decay(p) - y

    ours = cacute.least_squares(residuals, START, jac=torch.func.jacrev(decay))
    assert ours.x.numpy() == pytest.approx(by_scipy(y).x, rel=1e-7)
    with pytest.raises(ValueError, match=r"shape \[40, 3\], got \[3, 40\]"):
        cacute.least_squares(residuals, START, jac=lambda p: torch.func.jacrev(decay)(p).T)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_start_is_untouched_and_gives_its_form(y, dtype):
    start = torch.tensor([START], dtype=dtype, requires_grad=True)
    with torch.no_grad():
        ours = cacute.least_squares(lambda p: decay(p[0], T.to(dtype)) - y.to(dtype), start)
    assert ours.converged
    assert start.tolist() == [START] and start.grad is None
    assert (ours.x.shape, ours.x.dtype, ours.x.requires_grad) == ((1, 3), dtype, False)
    assert ours.standard_errors.shape == (1, 3)
    assert ours.x[0].numpy() == pytest.approx(by_scipy(y).x, rel=1e-3)


@pytest.mark.parametrize("model", [decay, lambda p: decay(p.detach())])
def test_the_function_is_never_called_outside_the_bounds(y, model):
    lower, upper = np.array([0, 0.9, -np.inf]), np.array([2.5, 2, np.inf])

    def residuals(p):
        assert (lower <= p.detach().numpy()).all() and (p.detach().numpy() <= upper).all()
        return model(p) - y

    ours = cacute.least_squares(residuals, [5, 0, 0], bounds=([0, 0.9, None], upper))
    assert ours.converged and ours.standard_errors.isfinite().all()
    assert ours.loss == pytest.approx(by_scipy(y, bounds=(lower, upper)).cost, rel=1e-9)


def test_errors_are_infinite_only_where_the_data_cannot_tell(y):
    plain = cacute.least_squares(lambda p: decay(p) - y, START)
    # The size is a product of two parameters, and the last is unused.
    ours = cacute.least_squares(lambda p: decay([p[0] * p[3], p[1], p[2]]) - y, [1, 1, 0, 1, 7])
    assert ours.converged and ours.x[4] == 7
    assert ours.standard_errors.isinf().tolist() == [True, False, False, True, True]
    torch.testing.assert_close(ours.standard_errors[1:3], plain.standard_errors[1:])
    # With no residual to spare, their variance is unknown.
    assert cacute.least_squares(lambda p: p**2 - 2, [1, 1]).standard_errors.isinf().all()


@pytest.mark.parametrize(
    ("function", "start", "status"),
    [
        (lambda p: p**2, [1.0], FitStatus.Converged),
        (lambda p: p**2 + 1, [1.0], FitStatus.Converged),
        (lambda p: p.exp() - 1, [1.0], FitStatus.Converged),
        (lambda p: p - 1e9, [1e-9], FitStatus.Converged),
        (lambda p: p.log() + 5, [10.0], FitStatus.Converged),
        (lambda p: p.sqrt() - 2, [0.0], FitStatus.Converged),
        (lambda p: 1e-100 * (p.exp() - 2), [0.0], FitStatus.Converged),
        (lambda p: 1e100 * (p.exp() - 2), [0.0], FitStatus.Converged),
        (lambda p: p[0] * p[1] * T - 1, [0.0, 0.0], FitStatus.Converged),
        (lambda p: (-p).exp(), [1.0], FitStatus.Stalled),
        (lambda p: 1 / p, [1.0], FitStatus.Unbounded),
        (lambda p: p.sqrt() + 1, [1.0], FitStatus.Converged),
        (lambda p: (p - 1).sqrt() * 0 + p, [3.0], FitStatus.Stalled),
        (lambda p: p.log(), [-1.0], FitStatus.NonFinite),
    ],
)
def test_the_status_says_how_it_ended(function, start, status):
    with nullcontext() if status is FitStatus.Converged else pytest.warns(cacute.FitWarning):
        ours = cacute.least_squares(function, start)
    assert (ours.status, ours.converged) == (status, status is FitStatus.Converged), ours.message
    assert ours.loss < ours.initial_loss or not ours.converged


@pytest.mark.usefixtures("fits_may_fail")
def test_budgets_tolerances_and_callbacks_end_it_early(y, capsys):
    def fit(**options):
        return cacute.least_squares(lambda p: decay(p) - y, START, **options)

    seen = []
    whole = fit(callback=seen.append, progress=True)
    assert [now.iterations for now in seen] == list(range(1, whole.iterations + 1))
    assert seen[0].loss == fit(max_iter=1).loss and seen[-1].x.equal(whole.x)
    assert capsys.readouterr().err.splitlines()[whole.iterations :] == [whole.message]
    assert (fit(max_nfev=3).evaluations, fit(max_nfev=3).status) == (3, FitStatus.Exhausted)
    assert fit(callback=lambda now: now.iterations == 2).iterations == 2
    assert fit(callback=lambda _: next(iter([]))).status is FitStatus.Stopped
    for name in "ftol", "xtol", "gtol":
        loose = fit(**{name: 1e-2})
        assert loose.converged and loose.iterations < whole.iterations


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda p: p.square().sum(), {}, "a scalar where residuals are due"),
        (lambda p: None, {}, "must return the residuals"),
        (lambda p: "text", {}, "must be a tensor, an array or numbers"),
        (lambda p: p[: 3 if p[0] == 1 else 2] - 5, {}, "3 residuals at first, and now 2"),
        (decay, {"bounds": ([0, 2, 0], 1)}, "must not exceed upper_bound.*2 and 1 at entry 1"),
        (decay, {"bounds": ([0, 0], 1)}, r"shape \[3\], got shape \[2\]"),
        (decay, {"bounds": [(0, 1)] * 3}, r"a pair \(lower, upper\)"),
        (decay, {"weights": torch.ones(39)}, r"weights has shape \[39\]"),
        (decay, {"weights": -1}, "not negative"),
        (decay, {"loss": "l1"}, "huber, soft_l1, cauchy, arctan and poisson"),
        (decay, {"loss_scale": 0}, "loss_scale"),
        (decay, {"ftol": -1}, "ftol must be at least 0"),
        (decay, {"batched": True}, r"\[fits, n\]"),
    ],
)
def test_bad_input_is_refused_by_name(function, options, message):
    with pytest.raises(ValueError, match=message):
        cacute.least_squares(function, START, **options)


@pytest.mark.skipif("CACUTE_DATA_DIR" not in os.environ, reason="CACUTE_DATA_DIR is not set")
def test_nist_parameters_and_errors_are_the_certified_ones():
    fits = list(regressions(Path(os.environ["CACUTE_DATA_DIR"]) / "nist"))
    assert len(fits) == 54
    for fit in fits:
        ours = cacute.least_squares(fit.residuals, fit.start)
        assert ours.converged, fit.name
        assert ours.x.numpy() == pytest.approx(fit.parameters, rel=1e-7, abs=0), fit.name
        # Its residuals are at the rounding of float64.
        if not fit.name.startswith("Lanczos1"):
            errors = ours.standard_errors.numpy()
            assert errors == pytest.approx(fit.standard_errors, rel=1e-6, abs=0), fit.name


def decays(p, y):
    return decay(p.split(1, 1)) - y


@pytest.fixture
def rows():
    truths = torch.tensor([3, 0.7, 0.5]) * (0.5 + torch.rand(50, 3, dtype=torch.float64))
    return decays(truths, 0.05 * torch.randn(50, len(T)))


@pytest.mark.parametrize("max_memory", [None, 7 * 120 * 40])
@pytest.mark.usefixtures("fits_may_fail")
def test_each_fit_of_a_batch_is_as_it_would_be_alone(rows, max_memory):
    start = torch.tensor(START, dtype=torch.float64).expand(50, 3)
    upper, weights = 1 + 3 * torch.rand(50, 3), torch.rand(50, len(T))
    rows[3, 5] = math.nan
    sizes, at_work = [], []

    def residuals(p, label, y):
        sizes.append(len(p))
        assert label == "shared"
        return decays(p, y)

    shared = {"loss": "soft_l1", "ftol": 1e-12}
    batch = cacute.least_squares(
        residuals,
        start,
        args=("shared", rows.numpy()),
        batched=True,
        bounds=(0, upper),
        weights=weights,
        max_memory=max_memory,
        callback=lambda now: at_work.append(len(now.fits)),
        **shared,
    )
    assert max(sizes) == (7 if max_memory else 50) and at_work[-1] < max(sizes)
    assert batch.converged.tolist() == [row != 3 for row in range(50)]
    assert batch.status[3] is FitStatus.NonFinite and batch.standard_errors[3].isnan().all()
    for row in 0, 4, 49:
        alone = cacute.least_squares(
            lambda p, y: decay(p) - y,
            START,
            args=(rows[row],),
            bounds=(0, upper[row]),
            weights=weights[row],
            **shared,
        )
        assert batch.iterations[row] == alone.iterations
        torch.testing.assert_close(batch.x[row], alone.x)
        torch.testing.assert_close(batch.covariance[row], alone.covariance)


@pytest.mark.parametrize("by_differences", [False, True])
def test_slow_fits_go_on_with_the_next_chunk_and_take_the_same_course(rows, by_differences):
    start = torch.tensor(START, dtype=torch.float64) * torch.rand(50, 3).mul(3).exp()
    shown = []

    def fit(**options):
        def residuals(p, y):
            return decays(p.detach() if by_differences else p, y)

        return cacute.least_squares(residuals, start, args=(rows,), batched=True, **options)

    whole = fit()
    parts = fit(max_memory=8 * 40 * 3 * len(T), callback=lambda now: shown.append(now.fits))
    assert any(fits.max() - fits.min() >= 8 for fits in shown) and max(map(len, shown)) == 8
    assert parts.evaluations.tolist() == whole.evaluations.tolist()
    torch.testing.assert_close(parts.x, whole.x, rtol=1e-9, atol=0)
    with_errors = fit(max_memory=8 * 40 * 3 * len(T), covariance=True)
    torch.testing.assert_close(with_errors.covariance, whole.covariance)


def test_a_covariance_past_max_memory_is_refused_before_any_step(rows):
    shown = set()
    with pytest.raises(ValueError, match="would pass max_memory"):
        cacute.least_squares(
            decays,
            torch.tensor(START, dtype=torch.float64).expand(50, 3),
            args=(rows,),
            batched=True,
            covariance=True,
            max_memory=100,
            callback=lambda now: shown.update(now.fits.tolist()),
        )
    assert not shown


def test_a_batch_tells_what_is_wrong_with_its_rows(rows):
    start = torch.ones(50, 3)
    with pytest.raises(ValueError, match="belong in args"):
        cacute.least_squares(lambda p: decays(p, rows), start, batched=True)
    with pytest.raises(ValueError, match=r"a row for each of the 50 fits, got shape \[40\]"):
        cacute.least_squares(decays, start, args=(T,), batched=True)
    assert cacute.least_squares(decays, start[:0], args=(rows[:0],), batched=True).message == []
