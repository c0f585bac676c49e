"""Parameters by name, and what a result tells of them."""

import copy
import pickle

import cacute
import matplotlib
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from test_curve_fit import T, Y, decay, noisy, torch_decay

pytestmark = pytest.mark.filterwarnings("error")

START = {"floor": 0, "size": 1, "rate": 1}
t, y = torch.tensor(T), torch.tensor(Y)


@pytest.mark.parametrize(
    "fit_with",
    [
        lambda **given: cacute.curve_fit(decay, T, Y, START, **given),
        lambda **given: cacute.curve_fit(decay, T, [Y, Y], START, batched=True, **given).row(1),
        lambda **given: cacute.least_squares(lambda p: decay(T, **p) - Y, START, **given),
        lambda **given: cacute.least_squares(lambda p: torch_decay(t, **p) - y, START, **given),
        lambda **given: cacute.minimize(lambda p: ((decay(T, **p) - Y) ** 2).sum(), START, **given),
    ],
)
def test_results_and_bounds_go_by_name(fit_with):
    free = fit_with()
    assert list(free.x) == list(free.standard_errors) == free.names == list(START)
    assert_allclose(free.x["rate"], cacute.curve_fit(decay, T, Y).x[1], rtol=1e-4)
    for bounds in ({"rate": (0.9, None)}, ({"rate": 0.9}, None)):
        held = fit_with(bounds=bounds, fixed=["floor"])
        assert (held.x["rate"], held.x["floor"], held.standard_errors["floor"]) == (0.9, 0, 0)
    assert "floor = 0  (fixed)" in str(held) and "(at its lower bound)" in str(held)


def test_a_callback_and_a_jacobian_go_by_name():
    def jac(p):
        shape = np.exp(-p["rate"] * T)
        return {"size": shape, "rate": -p["size"] * T * shape, "floor": np.ones_like(T)}

    seen = []
    fit = cacute.least_squares(lambda p: decay(T, **p) - Y, START, jac, callback=seen.append)
    assert fit.converged and seen[-1].x == fit.x
    both = cacute.minimize(
        lambda p: ((p["a"] - 2) ** 2, {"a": 2 * (p["a"] - 2)}), {"a": 0}, jac=True
    )
    assert_allclose(both.x["a"], 2)


def test_a_failure_names_its_parameter():
    with pytest.raises(cacute.FitError, match="width"):
        cacute.curve_fit(lambda t, level, width: level + np.exp(-t / width), 1 + T, np.zeros(30))


@pytest.mark.parametrize("model", [decay, torch_decay])
@pytest.mark.parametrize("lengths", [(30, 30), (30, 17)])
def test_data_sets_share_a_parameter(model, lengths):
    def both(times, sizes, rate):
        return [model(one, size, rate, 0) for one, size in zip(times, sizes, strict=True)]

    times = [T[:length] for length in lengths]
    data = [
        decay(one, size, 0.7, 0) + 1e-6 * np.sin(9 * one)
        for one, size in zip(times, (3, 5), strict=True)
    ]
    fit = cacute.curve_fit(
        both, times, data, {"sizes": [1, 1], "rate": 1}, bounds={"sizes": (0, [9, 9])}
    )
    assert_allclose([*fit.x["sizes"], fit.x["rate"]], [3, 5, 0.7], rtol=1e-5)
    assert fit.names == ["sizes[0]", "sizes[1]", "rate"]
    assert fit.degrees_of_freedom == sum(lengths) - 3
    assert_allclose(fit.band()[0][1], data[1], atol=1e-5)
    assert fit.interval("sizes").upper[1] == fit.interval("sizes[1]").upper > fit.x["sizes"][1]


def test_a_module_is_a_start_and_stays_as_it_is():
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.BatchNorm1d(2, affine=False), torch.nn.Linear(2, 1))
    module[1].bias.requires_grad_(False)
    before = copy.deepcopy(module.state_dict())
    x = torch.randn(40, 2)
    goal = (x - x.mean(0)) / x.std(0, correction=0) @ torch.tensor([[2.0], [-1.0]]) + before[
        "1.bias"
    ]
    for fit in (
        cacute.least_squares(lambda net: net(x) - goal, module),
        cacute.minimize(lambda net: (net(x) - goal).square().sum() + 1, module),
        cacute.curve_fit(module, x, goal),
        cacute.curve_fit(lambda x, net: net(x), x.numpy(), goal.numpy(), module),
    ):
        assert list(fit.x) == ["1.weight"] and not fit.x["1.weight"].requires_grad
        assert_allclose(fit.x["1.weight"], [[2, -1]], rtol=1e-3)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


def test_a_named_batch_takes_numbers_and_rows():
    fits = cacute.least_squares(
        lambda p, rows: p["slope"][:, None] * t + p["pair"].sum(1, True) - rows,
        {"slope": 0, "pair": torch.ones(3, 2, dtype=torch.float64)},
        args=(torch.arange(3.0)[:, None] * t + 4,),
        bounds={"pair": ([1, -9], [1, 9])},
        batched=True,
    )
    assert_allclose(fits.x["slope"], [0, 1, 2], atol=1e-9)
    assert_allclose(fits.x["pair"], [[1, 3]] * 3)


def test_the_report_tells_a_straight_line_in_full():
    fit = cacute.curve_fit(
        lambda x, slope, level: slope * x + level,
        [1, 2, 3, 4],
        [2, 4, 5, 9],
        sigma=0.5,
        absolute_sigma=True,
    )
    assert str(fit).splitlines() == [
        fit.message,
        "",
        "  slope = 2.20 ± 0.22",
        "  level = -0.50 ± 0.61",
        "",
        "χ² = 7.2 with 2 degrees of freedom, reduced χ² = 3.6",
        "AIC = 11.20, BIC = 9.97",
        "Strong correlations:",
        "  -0.913  slope and level",
    ]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1234.5678, 0.0996, "1234.57 ± 0.10"),
        (1234.5678, 123, "1230 ± 120"),
        (-0.0004, 0.31, "0.00 ± 0.31"),
        (1.23456e-7, 2.1e-10, "(1.2346 ± 0.0021)e-07"),
        (6.02214e23, 4e21, "(6.022 ± 0.040)e+23"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    fit = cacute.curve_fit(lambda _, a: a, None, [value], [value * 0.9], error, absolute_sigma=True)
    assert f"a = {text}\n" in str(fit)


def test_a_name_stays_text_in_a_notebook():
    fit = cacute.least_squares(lambda p: p["<b>{}&"] * T - Y, {"<b>{}&": 1})
    assert "&lt;b&gt;{}&amp; = " in fit._repr_html_() and "<b>" not in fit._repr_html_()


def test_a_batch_becomes_a_table():
    fits = cacute.curve_fit(lambda t, loss, b, c: decay(t, loss, b, c), T, noisy(6), batched=True)
    table = fits.to_dataframe()
    assert_allclose(table[["loss", "b", "c"]], fits.x)
    assert_allclose(table[["b_error", "loss_"]].T, [fits.standard_errors[:, 1], fits.loss])
    assert table.status.tolist() == ["converged"] * 6
    assert str(fits).startswith("6 fits: 6 converged.") and f"{np.median(fits.x[:, 1]):.4g}" in str(
        fits
    )


def test_a_pickled_result_keeps_its_numbers_and_says_what_it_has_lost():
    fit = cacute.curve_fit(lambda t, **p: decay(t, **p), T, Y, START)
    loaded = pickle.loads(pickle.dumps(fit))
    assert str(loaded) == str(fit) and loaded[0] == fit.x
    for ask in (loaded.predict, lambda: loaded.interval("rate")):
        with pytest.raises(RuntimeError, match="pickled"):
            ask()


def test_a_plot_has_the_data_the_curve_and_the_residuals():
    matplotlib.use("Agg")
    fit = cacute.curve_fit(decay, T, Y, sigma=0.05)
    top, bottom = fit.plot().axes
    assert_allclose(top.lines[0].get_ydata().astype(float), Y)
    fine, curve = top.lines[1].get_data()
    assert len(fine) > 100
    assert_allclose(curve, decay(fine, *fit.x))
    assert_allclose(bottom.lines[0].get_ydata(), (Y - fit.predict()) / 0.05, atol=1e-12)

    summed = cacute.curve_fit(lambda t, a: a * np.cumsum(t), T, Y)
    assert_allclose(summed.plot().axes[0].lines[1].get_ydata(), summed.predict())
    plane = cacute.curve_fit(lambda x, a, b: a * x[0] + b * x[1], (T, T**2), Y)
    assert plane.plot().axes[1].get_xlabel() == "point"
    sets = cacute.curve_fit(lambda x, a: [a * x[0], a * x[1]], [T, T[:9]], [Y, Y[:9]], sigma=[1, 2])
    assert len(sets.plot().axes[1].lines) == 3
    matplotlib.pyplot.close("all")
