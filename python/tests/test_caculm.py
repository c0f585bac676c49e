import copy
import io
import subprocess
import sys
from pathlib import Path

import cacute
import numpy as np
import pytest
import torch
from conftest import flat
from torch import nn

ROOT = Path(__file__).parents[2]


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x.sin()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context, gradient):
        return gradient * context.saved_tensors[0].cos()


def reentrant(model, x):
    return torch.utils.checkpoint.checkpoint(model, x.clone().requires_grad_(), use_reentrant=True)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("max_memory", [2e9, 0])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: model,
        lambda model: lambda x: OnceDifferentiable.apply(model(x)),
        lambda model: lambda x: reentrant(model, x),
        lambda model: torch.compile(model, backend="aot_eager"),
    ],
    ids=["plain", "once", "reentrant", "compiled"],
)
def test_it_fits_whatever_has_a_gradient(wrap, max_memory):
    x = torch.rand(60, 2, dtype=torch.float64)
    model = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 1)).double()
    predict = wrap(model)
    optimizer = cacute.CaCuLM(model.parameters(), max_memory=max_memory, max_iter=30)
    first = optimizer.step(lambda: predict(x)[:, 0] - x.prod(1) / 2)
    assert optimizer.last_step.next_loss < 1e-4 * first


def test_hooks_run_once_and_a_jacobian_serves_one_step():
    x = torch.zeros(2, requires_grad=True)
    optimizer = cacute.CaCuLM([x])
    calls = []
    optimizer.register_step_post_hook(lambda *_: calls.append("hook"))
    optimizer.step(lambda: x - 1, jacobian=lambda: calls.append("jacobian") or np.eye(2))
    assert calls.count("hook") == 1 and "jacobian" in calls
    calls.clear()
    optimizer.step(lambda: [x[0] - 2, x[1:] - 3])
    assert calls == ["hook"] and x.tolist() == pytest.approx([2, 3])


def through_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("method", [cacute.CaCuLM, cacute.CaCuLBFGS])
def test_a_run_resumes_bit_for_bit_with_its_bounds(method):
    x = torch.randn(30, 3)

    def step(model, optimizer):
        reduce = (lambda r: r) if method is cacute.CaCuLM else (lambda r: r.square().sum())
        optimizer.step(lambda: reduce(model(x)[:, 0] - x.sin().sum(1)))

    model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1))
    upper = np.linspace(-0.3, 1, len(flat(model)))
    optimizer = method(model.parameters(), upper_bound=upper, max_iter=2)
    step(model, optimizer)
    twin = copy.deepcopy(model)
    loaded = method(twin.parameters())
    loaded.load_state_dict(through_file(optimizer.state_dict()))
    for pair in 2 * [(model, optimizer), (twin, loaded)]:
        step(*pair)
    assert flat(twin).equal(flat(model))
    assert (flat(model).numpy() <= upper).all() and np.isclose(flat(model), upper).any()


@pytest.mark.parametrize("method", [cacute.CaCuLM, cacute.CaCuLBFGS])
@pytest.mark.parametrize(
    "bound",
    [
        [1, 2, 3, None],
        np.array([1, 2, 3, 9]),
        torch.tensor([1.0, 2, 3, 9]),
        [torch.tensor([1.0, 2]), np.array([3, np.inf])],
    ],
)
def test_bounds_for_each_entry_take_many_forms(method, bound):
    a, b = torch.zeros(2, requires_grad=True), torch.zeros(2, requires_grad=True)
    reduce = (lambda r: r) if method is cacute.CaCuLM else (lambda r: r.square().sum())
    method([a, b], upper_bound=bound).step(lambda: reduce(torch.cat([a, b]) - 4))
    assert [*a.tolist(), *b.tolist()] == pytest.approx([1, 2, 3, 4])
    with pytest.raises(ValueError, match="upper_bound"):
        method([torch.zeros(3, requires_grad=True)], upper_bound=bound)
    with pytest.raises(ValueError, match="must not exceed"):
        method([a, b], upper_bound=bound, lower_bound=1.5)


def test_the_stored_state_still_resumes():
    x = torch.tensor([-1.2, 1], dtype=torch.float64, requires_grad=True)
    saved = torch.load(ROOT / "tests/formats/run-caculm-v3.pt", weights_only=True)
    x.data.copy_(saved["x"])
    optimizer = cacute.CaCuLM([x])
    optimizer.load_state_dict(saved["optimizer"])
    optimizer.step(lambda: [10 * (x[1] - x[0] ** 2), 1 - x[0]])
    torch.testing.assert_close(x.detach(), saved["next_x"])


@pytest.mark.example
@pytest.mark.parametrize(
    ("example", "most"),
    [("curve_fit", 0.087), ("photon_counts", 0.1), ("voxels", 0.1), ("physics_informed", 1e-4)],
)
def test_examples_fit_and_draw(example, most, tmp_path):
    picture = tmp_path / "result.png"
    command = [sys.executable, ROOT / f"examples/{example}.py", picture]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert float(output.split()[-1]) < most
    assert picture.read_bytes().startswith(b"\x89PNG")
