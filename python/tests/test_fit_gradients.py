"""Gradients through a fit."""

import math

import cacute
import numpy as np
import pytest
import torch
from test_curve_fit import decay, torch_decay
from torch.autograd import gradcheck

pytestmark = pytest.mark.filterwarnings("error")

T = torch.linspace(0, 4, 8, dtype=torch.float64)
# The residuals are large, so that JᵀJ would not pass for the Hessian.
Y = torch_decay(T, 6, 0.9, 1) + 0.4 * torch.sin(torch.arange(16.0).view(2, 8) * 2.3)


def leaf(tensor):
    return tensor.clone().requires_grad_()


@pytest.mark.parametrize("model", [torch_decay, decay])
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"loss": "poisson"},
        {"loss": "soft_l1"},
        {"bounds": {"floor": (None, 0.5)}},
        {"fixed": [1]},
    ],
    ids=str,
)
def test_the_data_pass_gradcheck(model, batched, given):
    def fit(t, y):
        return cacute.curve_fit(model, t, y, [5, 1, 0.4], batched=batched, **given).x

    assert gradcheck(fit, (leaf(T), leaf(Y if batched else Y[0])))


@pytest.mark.parametrize("is_matrix", [False, True])
def test_sigma_passes_gradcheck(is_matrix):
    def fit(sizes):
        sigma = sizes.diag() + 0.3 if is_matrix else sizes
        return cacute.curve_fit(torch_decay, T, Y[0], {"size": 5, "rate": 1, "floor": 0}, sigma).x[
            "rate"
        ]

    assert gradcheck(fit, leaf(1 + T))


def test_args_captured_tensors_and_bounds_pass_gradcheck():
    def by_least_squares(y, power, most):
        def residuals(p, rows):
            return torch_decay(T**power, *p[:, :, None].unbind(1)) - rows

        upper = torch.cat([torch.full((2,), math.inf), most])
        start = torch.ones(2, 3, dtype=torch.float64)
        return cacute.least_squares(residuals, start, None, (0, upper), args=(y,), batched=True).x

    power, most = (torch.tensor([one], dtype=torch.float64) for one in (1.1, 0.5))
    assert gradcheck(by_least_squares, (leaf(Y), leaf(power), leaf(most)))

    def by_minimize(y):
        return cacute.minimize(lambda p, y: (p - y).cosh().sum(), [0.0], (y,)).x

    # A scalar loss fixes x to half its digits, which the default step of 1e-6 would show.
    assert gradcheck(by_minimize, leaf(Y[0]), eps=1e-3)


def test_a_network_learns_through_a_fit():
    layer = torch.nn.Linear(8, 8, dtype=torch.float64)
    optimizer = torch.optim.SGD(layer.parameters(), 0.01)
    torch.nn.init.zeros_(layer.weight)
    torch.nn.init.zeros_(layer.bias)
    for _ in range(60):
        optimizer.zero_grad()
        fit = cacute.curve_fit(torch_decay, T, Y[0] + layer(Y[0]), [5, 1, 0])
        ((fit.x[1] - 0.7) ** 2).backward()
        optimizer.step()
    assert abs(fit.x[1] - 0.7) < 1e-3
    with torch.no_grad():
        assert not cacute.curve_fit(torch_decay, T, leaf(Y[0]), [5, 1, 0]).x.requires_grad


def test_a_fit_leaves_the_network_before_it_alone():
    passes = []

    class Counted(torch.autograd.Function):
        @staticmethod
        def forward(_, values):
            return values.clone()

        @staticmethod
        def backward(_, gradient):
            passes.append(None)
            return gradient

    fit = cacute.curve_fit(torch_decay, T, Counted.apply(leaf(Y[0])))
    assert not passes
    fit.x.sum().backward()
    assert len(passes) == 1


def test_backward_names_a_fit_that_did_not_converge_unless_it_is_left_out():
    y, scale = leaf(torch.cat([Y, Y[:1] * math.nan])), leaf(torch.ones((), dtype=torch.float64))
    with pytest.warns(cacute.FitWarning):
        fits = cacute.curve_fit(torch_decay, T * scale, y, batched=True, check_finite=False)
    with pytest.raises(RuntimeError, match=r"fit 2, which did not converge\. Not finite"):
        fits.x.sum().backward(retain_graph=True)
    fits.x[fits.converged, 1].sum().backward()
    assert y.grad[:2].ne(0).all() and y.grad[2].eq(0).all()
    torch.testing.assert_close(scale.grad, -fits.x[:2, 1].sum(), rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("residuals", "words"),
    [
        (lambda p, y: p[0] * p[1] - y, "Hessian is singular"),
        (lambda p, y: p[0] * T + p[1] + math.sin(p[1]) - y, "in torch alone"),
    ],
)
def test_a_gradient_that_would_be_wrong_is_refused(residuals, words):
    fit = cacute.least_squares(residuals, [1, 1], args=(leaf(Y[0]),))
    with pytest.raises(RuntimeError, match=words):
        fit.x.sum().backward()


def test_a_second_derivative_and_an_opaque_model_are_refused():
    y = leaf(Y[0])
    with pytest.raises(RuntimeError, match="create_graph"):
        torch.autograd.grad(cacute.curve_fit(torch_decay, T, y).x[0], y, create_graph=True)
    with pytest.raises(ValueError, match="autograd cannot follow f"):
        cacute.curve_fit(lambda t, a: np.interp(t, [0, 4], [a, 0]), T, y)
