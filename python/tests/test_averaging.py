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


def test_eval_works_in_inference_mode_and_a_step_in_it_raises(averaged, data):
    model, twin = copy.deepcopy(start := network()), start
    optimizer = averaged(model.parameters())
    fit(model, optimizer, data, 20)
    with torch.inference_mode():
        optimizer.eval()
    with pytest.raises(ValueError, match=r"eval mode.*optimizer\.train\(\)"):
        optimizer.step()
    assert torch.equal(
        fit(model, optimizer, data, 5), fit(twin, averaged(twin.parameters()), data, 25)
    )


def test_without_averaging_the_modes_do_nothing_and_no_key_is_added(adam, data):
    model = network()
    optimizer = adam(model.parameters())
    held = fit(model, optimizer, data, 20)
    optimizer.eval()
    assert torch.equal(flat(model), held)
    optimizer.step()
    saved = optimizer.state_dict()
    assert not any("averag" in key for key in [*saved["param_groups"][0], *saved["state"][0]])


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


def test_a_schedule_to_zero_keeps_the_average(averaged, data):
    model = network()
    optimizer = averaged(model.parameters())
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    totals = []
    for _ in range(301):
        fit(model, optimizer, data, 1)
        schedule.step()
        totals.append([state["average_weight"] for state in optimizer.state.values()])
    assert (torch.tensor(totals).diff(dim=0) >= 0).all()
    optimizer.eval()
    assert cross_entropy(model(data[0]), data[1]) < 0.1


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


class FailingQR(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket is torch.ops.aten.linalg_qr:
            raise torch.linalg.LinAlgError("no decomposition today")
        return operation(*args, **kwargs or {})


def test_a_failed_decomposition_keeps_the_last_bases(data):
    model = network()
    optimizer = cacute.CaCuSOAP(model.parameters())
    fit(model, optimizer, data, 10)
    bases = optimizer.state[model[0].weight]["bases"].clone()
    before = cross_entropy(model(data[0]), data[1])
    with FailingQR(), pytest.warns(UserWarning, match="keep their last bases"):
        fit(model, optimizer, data, 20)
    assert torch.equal(optimizer.state[model[0].weight]["bases"], bases)
    assert cross_entropy(model(data[0]), data[1]) < before


def steps_on_a_matrix(optimizer, steps):
    (x,) = optimizer.param_groups[0]["params"]
    for step in steps:
        x.grad = x.detach() - (torch.arange(12.0, dtype=x.dtype).view(3, 4) ** 2 + step).sin()
        optimizer.step()
    return x


def soap_on_a_matrix():
    start = torch.arange(12.0, dtype=torch.float64).view(3, 4).cos()
    return cacute.CaCuSOAP([start.requires_grad_()])


def test_opens_a_state_dict_of_format_version_3_in_eval_mode():
    saved = torch.load(Path(__file__).parents[2] / "tests/formats/run-cacusoap-v3.pt")
    loaded = cacute.CaCuSOAP([saved["weights"]])
    loaded.load_state_dict(saved["optimizer"])
    loaded.train()
    expected = steps_on_a_matrix(soap_on_a_matrix(), range(30))
    torch.testing.assert_close(steps_on_a_matrix(loaded, range(20, 30)), expected)
