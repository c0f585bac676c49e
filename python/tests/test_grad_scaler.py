"""GradScaler hands its scale and its test for infinities to the optimizer.

test_devices.py has whole runs under it.
"""

import copy

import cacute
import pytest
import torch
from conftest import flat, network, ordinary_steps
from torch.nn.functional import cross_entropy

pytestmark = pytest.mark.filterwarnings("error:CaCu")


@pytest.fixture
def scaler():
    return torch.amp.GradScaler("cpu")


def loss_of(model, data):
    return cross_entropy(model(data[0]), data[1])


def test_it_changes_nothing_and_skips_an_overflow(ordinary, data, scaler):
    model = network()
    plain = copy.deepcopy(model)
    ordinary_steps(ordinary(plain.parameters()), lambda: loss_of(plain, data), 5)
    optimizer = ordinary(model.parameters())
    for step in range(6):
        optimizer.zero_grad()
        scaler.scale(loss_of(model, data) * (1e38 if step == 2 else 1)).backward()
        if step % 2:
            scaler.unscale_(optimizer)
        scaler.step(optimizer)
        scaler.update()
        assert (optimizer.last_step.status is cacute.Status.NonFinite) == (step == 2)
    assert scaler.get_scale() == 2**15
    assert torch.equal(flat(model), flat(plain))


@pytest.mark.parametrize("sparse", [False, True])
def test_the_gradients_are_left_unscaled_as_under_adamw(ordinary, scaler, sparse):
    table = torch.nn.Embedding(5, 3, sparse=sparse)
    scaler.scale(table(torch.tensor([1, 1, 3])).sum()).backward()
    scaler.step(optimizer := ordinary(table.parameters()))
    assert table.weight.grad.to_dense()[:, 0].tolist() == [0, 2, 0, 1, 0]
    assert optimizer.last_step.gradient_norm == pytest.approx(15**0.5, rel=0.1)


def test_the_scale_is_not_read_by_grad_scaler(data, scaler, monkeypatch):
    model = network()
    scaler.scale(loss_of(model, data)).backward()
    monkeypatch.setattr(torch.Tensor, "item", lambda _: pytest.fail("it waits for the device"))
    before = flat(model)
    scaler.step(cacute.CaCuAdamW(model.parameters()))
    assert not torch.equal(flat(model), before)


def test_float16_gradients_are_refused_as_under_adamw(adam, scaler):
    x = torch.ones(2, dtype=torch.float16, requires_grad=True)
    scaler.scale(x.float().sum() / 1e4).backward()
    optimizer = adam([x])
    with pytest.raises(ValueError, match="float16"):
        scaler.step(optimizer)
    assert x.tolist() == [1, 1]
    assert not vars(optimizer).keys() & {"grad_scale", "found_inf"}


def test_a_step_after_it_takes_no_scale(data, scaler):
    model = network()
    plain, optimizer = copy.deepcopy(model), cacute.CaCuAdamW(model.parameters())
    scaler.scale(loss_of(model, data)).backward()
    scaler.step(optimizer)
    ordinary_steps(optimizer, lambda: loss_of(model, data), 3)
    ordinary_steps(cacute.CaCuAdamW(plain.parameters()), lambda: loss_of(plain, data), 4)
    assert torch.equal(flat(model), flat(plain))
