"""What Python adds to averaging and CaCuSOAP. Their rules are tested in C++."""

import copy
import io
import pickle
from pathlib import Path

import cacute
import pytest
import torch
from conftest import flat, network, ordinary_steps
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils._python_dispatch import TorchDispatchMode


def fit(model, optimizer, data, steps):
    optimizer.train()
    inputs = data[0].to(next(model.parameters()).dtype)
    ordinary_steps(optimizer, lambda: cross_entropy(model(inputs), data[1]), steps)
    return flat(model)


@pytest.mark.parametrize("mode", ["train", "eval"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_resumes_bit_for_bit_from_either_mode(averaged, mode, dtype, data):
    model = network().to(dtype)
    optimizer = averaged(model.parameters())
    fit(model, optimizer, data, 25)
    getattr(optimizer, mode)()
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    twin = copy.deepcopy(model)
    resumed = type(optimizer)(twin.parameters())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    unpickled = pickle.loads(pickle.dumps((model, optimizer)))
    expected = fit(model, optimizer, data, 10)
    assert torch.equal(fit(twin, resumed, data, 10), expected)
    assert torch.equal(fit(*unpickled, data, 10), expected)


def test_eval_and_a_step_work_in_inference_mode(averaged, data):
    model, twin = copy.deepcopy(start := network()), start
    optimizer = averaged(model.parameters())
    fit(model, optimizer, data, 20)
    optimizer.zero_grad()
    cross_entropy(model(data[0]), data[1]).backward()
    with torch.inference_mode():
        optimizer.eval()
        optimizer.step()
    assert torch.equal(
        fit(model, optimizer, data, 4), fit(twin, averaged(twin.parameters()), data, 25)
    )


def test_without_averaging_the_modes_do_nothing_and_no_state_is_added(adam, data):
    model = network()
    optimizer = adam(model.parameters())
    held = fit(model, optimizer, data, 20)
    optimizer.eval()
    assert torch.equal(flat(model), held)
    optimizer.step()
    assert not optimizer.state_dict()["state"][0].keys() & {"gap", "fingerprint", "average_weight"}


def test_averaging_may_begin_in_the_middle_of_a_run(data):
    model = network()
    optimizer = cacute.CaCuAdamW(model.parameters())
    fit(model, optimizer, data, 30)
    before = cross_entropy(model(data[0]), data[1])
    optimizer.param_groups[0]["averaging"] = True
    held = fit(model, optimizer, data, 30)
    optimizer.eval()
    assert not torch.equal(flat(model), held)
    assert cross_entropy(model(data[0]), data[1]) < before


def test_every_group_averages_or_none():
    first, second = network().parameters(), network().parameters()
    optimizer = cacute.CaCuAdamW([{"params": first}, {"params": second}], averaging=True)
    assert [group["betas"] for group in optimizer.param_groups] == [(0.5, 0.98)] * 2
    with pytest.raises(ValueError, match="averaging must be the same in every group"):
        optimizer.add_param_group({"params": network().parameters(), "averaging": False})


def test_the_first_group_turns_it_on_for_all():
    first, second = network().parameters(), network().parameters()
    optimizer = cacute.CaCuAdamW([{"params": first, "averaging": True}, {"params": second}])
    assert [group["betas"] for group in optimizer.param_groups] == [(0.5, 0.98)] * 2


@pytest.mark.parametrize(("taken_in", "written_in"), [("train", "eval"), ("eval", "train")])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_states_taken_in_one_mode_and_written_in_another(
    averaged, taken_in, written_in, dtype, data
):
    model, twin = network().to(dtype), network().to(dtype)
    optimizer, resumed = averaged(model.parameters()), averaged(twin.parameters())
    fit(model, optimizer, data, 25)
    getattr(optimizer, taken_in)()
    both = model.state_dict(), optimizer.state_dict()
    getattr(optimizer, written_in)()
    weights, state = copy.deepcopy(both)
    resumed.load_state_dict(state)
    twin.load_state_dict(weights)
    assert torch.equal(fit(twin, resumed, data, 10), fit(model, optimizer, data, 10))


def test_a_model_can_be_told_to_save_its_average(averaged, data):
    model, twin = copy.deepcopy(start := network()), start
    optimizer, plain = averaged(model.parameters()), averaged(twin.parameters())
    cacute.average_when_saved(model, optimizer)
    for _ in range(3):
        ordinary_steps(optimizer, lambda: cross_entropy(model(data[0]), data[1]), 10)
        fit(twin, plain, data, 10)
        plain.eval()
        for copied in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
            copied.state_dict()
            assert not torch.equal(flat(model), flat(twin))
        torch.testing.assert_close(model.state_dict(), twin.state_dict(), rtol=0, atol=0)


def test_update_bn_refreshes_the_statistics_and_leaves_training_alone(data):
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 2))
    twin = copy.deepcopy(model)
    optimizer = cacute.CaCuSOAP(model.parameters())
    fit(model, optimizer, data, 30)
    optimizer.eval()
    torch.optim.swa_utils.update_bn([data], model)
    torch.testing.assert_close(model[1].running_mean, model[0](data[0]).mean(0))
    expected = fit(twin, cacute.CaCuSOAP(twin.parameters()), data, 35)
    assert torch.equal(fit(model, optimizer, data, 5), expected)


class FullDevice(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket is torch.ops.aten.linalg_qr:
            raise RuntimeError("cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR")
        return operation(*args, **kwargs or {})


def test_an_error_in_a_refresh_is_raised_and_leaves_the_bases(data):
    model = network()
    optimizer = cacute.CaCuSOAP(model.parameters(), refresh_interval=1)
    fit(model, optimizer, data, 10)
    bases = optimizer.state[model[0].weight]["bases"].clone()
    before = cross_entropy(model(data[0]), data[1])
    with FullDevice(), pytest.raises(RuntimeError, match="CUSOLVER"):
        fit(model, optimizer, data, 1)
    assert torch.equal(optimizer.state[model[0].weight]["bases"], bases)
    fit(model, optimizer, data, 20)
    assert cross_entropy(model(data[0]), data[1]) < before


@pytest.mark.parametrize("weights_first", [False, True])
def test_opens_a_state_dict_of_format_version_3_in_eval_mode(weights_first):
    saved = torch.load(Path(__file__).parents[2] / "tests/formats/run-cacusoap-v3.pt")
    average, earlier = saved["weights"].detach(), saved["optimizer"]["state"][0]
    x = (average.clone() if weights_first else torch.zeros_like(average)).requires_grad_()
    loaded = cacute.CaCuSOAP([x])
    loaded.load_state_dict(saved["optimizer"])
    x.detach().copy_(average)
    for mode, expected in [("train", earlier["average"]), ("eval", average)]:
        getattr(loaded, mode)()
        torch.testing.assert_close(x, expected, rtol=0, atol=1e-15)
    state = loaded.state[x]
    for name in ["step", "exp_avg", "exp_avg_sq", "bases", "statistics", "average_weight"]:
        torch.testing.assert_close(state[name], earlier[name], rtol=0, atol=0)
    fresh = cacute.CaCuSOAP([x])
    fresh.step(x.sum)
    assert state.keys() == fresh.state[x].keys()


def test_a_thin_matrix_of_format_version_3_keeps_its_moments_in_narrower_blocks():
    saved = torch.load(Path(__file__).parents[2] / "tests/formats/run-cacusoap-thin-v3.pt")
    x = saved["weights"].clone().requires_grad_()
    earlier = saved["optimizer"]["state"][0]
    loaded = cacute.CaCuSOAP([x])
    loaded.load_state_dict(saved["optimizer"])
    assert torch.equal(loaded.state[x]["bases"], earlier["bases"])
    rows, columns = earlier["bases"].split([2 * 20 * 20, 3 * 3])
    mean = torch.block_diag(*rows.view(2, 20, 20)) @ earlier["exp_avg"] @ columns.view(3, 3).T
    x.grad = torch.randn_like(x)
    loaded.step()
    assert len(loaded.state[x]["bases"]) < len(earlier["bases"])
    handed = loaded.state_dict_for_adamw()["state"][0]
    torch.testing.assert_close(handed["exp_avg"], (mean + x.grad) / 2)
    assert handed["step"] == earlier["step"] + 1
