import copy
import csv
import io
import pickle
import signal
import threading
from pathlib import Path

import cacute
import pytest
import torch
from conftest import METHODS
from log_sum_exp import log_sum_exp

TESTS = Path(__file__).parents[2] / "tests"


def start():
    return torch.linspace(0, 0.5, 4, dtype=torch.float64).requires_grad_()


def bowl(x):
    return (torch.arange(1, 5) * ((x - 1) ** 2 / 2 + (x - 1) ** 4)).sum() / 4


def run(optimizer, steps):
    x = optimizer.param_groups[0]["params"][0]
    return [optimizer.step(lambda: bowl(x)).item() for _ in range(steps)]


def test_every_method_of_the_core_has_a_class():
    assert sorted(method._method for method in METHODS) == sorted(cacute._core.method_names())


def test_losses_are_those_that_the_cpp_tests_check():
    loss, _ = log_sum_exp(0.5)
    with (TESTS / "reference/trajectories.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["problem"] == "logsumexp-0.5"]
    assert len(rows) == 15
    for row in rows:
        name = row["optimizer"]
        options = {"cubic_coefficient": 50.0} if row["cubic_coefficient"] else {}
        if name == "polyak":
            options["optimal_loss"] = loss(torch.zeros(200, dtype=torch.float64)).item()
        if name == "cacuadan+":
            options["safeguard"] = False
        x = torch.ones(200, dtype=torch.float64, requires_grad=True)
        optimizer = next(m for m in METHODS if m._method == name)([x], **options)
        for step in range(4):
            expected = pytest.approx(float(row[f"loss_{step}"]), rel=1e-6)
            assert optimizer.step(lambda x=x: loss(x)).item() == expected, name


def test_step_reports_and_calls_hooks(make):
    x = start()
    optimizer = make([x])
    calls = []
    optimizer.register_step_pre_hook(lambda *_: calls.append("pre"))
    optimizer.register_step_post_hook(lambda *_: calls.append("post"))
    assert run(optimizer, 1) == [bowl(start()).item()]
    assert calls == ["pre", "post"]
    assert optimizer.last_step.status is optimizer.last_step().status is cacute.Status.Moved
    assert optimizer.last_step.gradient_norm == pytest.approx(x.grad.norm().item())


def through_state_dict(optimizer):
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    file.seek(0)
    x = optimizer.param_groups[0]["params"][0].detach().clone().requires_grad_()
    loaded = type(optimizer)([x], **optimizer.defaults | {"lr": 1.0})
    loaded.load_state_dict(torch.load(file, weights_only=True))
    return loaded


@pytest.mark.parametrize(
    "clone", [through_state_dict, copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o))]
)
def test_copy_goes_on_bit_for_bit(make, clone):
    optimizer = make([start()], lr=0.2)
    run(optimizer, 3)
    assert run(clone(optimizer), 3) == run(optimizer, 3)


@pytest.mark.parametrize("file", ["state-dict-v1.pt", "state-dict-caculbfgs-v2.pt"])
def test_opens_the_history_of_caculbfgs(file):
    x = start()
    loaded = cacute.CaCuLBFGS([x], lr=0.5)
    loaded.load_state_dict(torch.load(TESTS / "formats" / file, weights_only=True))
    # Its three steps are those of an earlier search, so they are checked against the bowl itself.
    steps, changes = loaded._core.save(loaded.param_groups)["tensors"]["pairs"][:, :3]
    for step, change in zip(steps, changes, strict=True):
        (before,) = torch.autograd.grad(bowl(x), x)
        x.detach().add_(step)
        assert torch.allclose(torch.autograd.grad(bowl(x), x)[0] - before, change)
    assert run(loaded, 8)[-1] < 1e-8
    assert loaded.last_step.curvature_source is cacute.CurvatureSource.None_


def from_state_dict_v1():
    saved = torch.load(TESTS / "formats/state-dict-cacuadam-v1.pt", weights_only=True)
    matrix, frozen, complex_vector = saved["parameters"]
    optimizer = cacute.CaCuAdam(
        [{"params": [matrix.requires_grad_(), frozen]}, {"params": complex_vector.requires_grad_()}]
    )
    optimizer.load_state_dict(saved["optimizer"])
    return optimizer


def from_pickle_v1():
    return pickle.loads((TESTS / "formats/pickle-cacuadam-v1.pkl").read_bytes())


@pytest.mark.parametrize("load", [from_state_dict_v1, from_pickle_v1])
def test_cacuadam_of_format_version_1_goes_on_to_within_a_tenth_of_its_old_loss(load):
    optimizer = load()
    matrix, vector = (group["params"][0] for group in optimizer.param_groups)
    assert optimizer.param_groups[1]["betas"] == (0.8, 0.999)
    assert optimizer.state[vector]["step"] == 12

    def loss():
        return 100 * ((matrix - 1) ** 4).sum() + (vector * matrix[0, :2]).abs().square().sum()

    for _ in range(30):
        optimizer.step(loss)
    # What the first release reaches.
    assert loss().item() == pytest.approx(20.639525099751722, rel=0.1)


def test_cacuadamw_of_format_version_2_goes_on_at_its_pace():
    loaded = cacute.CaCuAdamW([start()], lr=0.5)
    saved = torch.load(TESTS / "formats/state-dict-v2.pt", weights_only=True)
    loaded.load_state_dict(saved)
    (state,) = loaded.state.values()
    assert torch.equal(state["exp_avg_sq"], saved["state"][0]["exp_avg_sq"])
    run(loaded, 1)
    # The guess for a vector in that release, at its fourth step of 20.
    assert loaded.last_step.step_size == pytest.approx(0.02 / 1.04 ** (1 / 3) / 5, rel=1e-9)


@pytest.mark.parametrize(
    ("method", "options", "file"),
    [
        (cacute.CaCuBFGS, {"max_iter": 1}, "state-dict-cacubfgs-v2.pt"),
        (cacute.CaCuAdamW, {"warmup_steps": 20}, "state-dict-v3.pt"),
        (cacute.CaCuSGD, {"momentum": 0}, "state-dict-cacusgd-v3.pt"),
        (cacute.CaCuAdamW, {"averaging": True, "warmup_steps": 20}, "state-dict-v4.pt"),
    ],
)
def test_opens_a_saved_state_dict(method, options, file):
    expected = method([start()], **options)
    run(expected, 3)
    x = expected.param_groups[0]["params"][0].detach().clone().requires_grad_()
    loaded = method([x], lr=0.5)
    loaded.load_state_dict(torch.load(TESTS / "formats" / file, weights_only=True))
    assert run(loaded, 3) == pytest.approx(run(expected, 3), rel=1e-9)


def test_a_later_version_or_a_cut_vector_is_refused():
    optimizer = cacute.CaCuLBFGS([start()], max_iter=1)
    run(optimizer, 3)
    saved = optimizer.state_dict()
    header, vector = saved["state"][0]["learned"]
    for change, message in [
        ({"format_version": 99}, "format version 99"),
        ({"learned": (header, vector[1:])}, "damaged"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(saved | {"state": {0: saved["state"][0] | change}})


def test_wrong_state_dict_changes_nothing():
    optimizer, twin = cacute.CaCuAdam([start()]), cacute.CaCuAdam([start()])
    assert run(optimizer, 2) == run(twin, 2)
    shorter = torch.zeros(2, requires_grad=True)
    of_shorter = cacute.CaCuAdam([shorter], lr=3)
    of_shorter.step(shorter.sum)
    for other, message in [
        (of_shorter, r"shape \[2\]"),
        (cacute.CaCuAdamW([start()]), "saved by CaCuAdamW"),
        (cacute.CaCuSGD([start()]), "saved by CaCuSGD"),
        (torch.optim.SGD([start()]), "not saved by a cacute"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(other.state_dict())
    assert run(optimizer, 2) == run(twin, 2)


def test_groups_are_live():
    x, y = start(), start()
    optimizer = cacute.CaCuAdGD([x], alpha=0.5)
    optimizer.add_param_group({"params": [y], "name": "late"})
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, [lambda _: 1, lambda k: k])
    optimizer.step(lambda: bowl(x) + bowl(y))
    assert torch.equal(y, start()) and not torch.equal(x, start())
    scheduler.step()
    optimizer.step(lambda: bowl(x) + bowl(y))
    assert not torch.equal(y, start())

    with pytest.raises(ValueError, match="lr must be in"):
        optimizer.add_param_group({"params": [start()], "lr": -1})
    assert len(optimizer.param_groups) == 2
    optimizer.param_groups[0]["alpha"] = 0.7
    with pytest.raises(ValueError, match="same in every group"):
        run(optimizer, 1)


def test_bad_options_are_refused_by_name():
    with pytest.raises(ValueError, match=r"CaCuAdGD: alpha must be in \(0, 1\), got 1.5"):
        cacute.CaCuAdGD([start()], alpha=1.5)
    with pytest.raises(TypeError, match=r"'alfa'.*alpha"):
        cacute.CaCuAdGD([start()], alfa=0.5)
    with pytest.raises(ValueError, match="alpha must be a number, got None"):
        cacute.CaCuAdGD([start()], alpha=None)
    with pytest.raises(ValueError, match="as a tensor, got float"):
        cacute.CaCuAdGD([start()]).step(lambda: 1.0)


@pytest.fixture
def interruptible():
    """A job that a shell starts in the background ignores SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("where", ["trial", "signal", "backward", "double backward"])
def test_exceptions_pass_through_as_themselves(where):
    x = start()
    calls = {"closure": 0, "hook": 0}
    error = LookupError("mine") if where == "trial" else KeyboardInterrupt()

    def hook(_):
        calls["hook"] += 1
        if (where, calls["hook"]) in [("backward", 1), ("double backward", 2)]:
            raise error

    def closure():
        calls["closure"] += 1
        if (where, calls["closure"]) == ("trial", 2):
            raise error
        if (where, calls["closure"]) == ("signal", 2):
            signal.raise_signal(signal.SIGINT)
        hidden = x * 1
        hidden.register_hook(hook)
        return bowl(hidden)

    optimizer = cacute.CaCuAdGD([x])
    with pytest.raises(type(error)) as raised:
        optimizer.step(closure)
    assert where == "signal" or raised.value is error
    assert torch.equal(x, start())
    assert run(optimizer, 2) == run(cacute.CaCuAdGD([start()]), 2)
    assert optimizer.last_step.curvature_source is cacute.CurvatureSource.Exact


def test_once_differentiable_function_warns_once_and_falls_back():
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x**3

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, seed):
            return 3 * context.saved_tensors[0] ** 2 * seed

    x, exact = start(), start()
    optimizer, twin = cacute.CaCuAdGD([x]), cacute.CaCuAdGD([exact])
    with pytest.warns(UserWarning, match="CubeBackward") as seen:
        losses = [optimizer.step(lambda: bowl(Cube.apply(x) + x)).item() for _ in range(5)]
    assert len(seen) == 1
    expected = [twin.step(lambda: bowl(exact**3 + exact)).item() for _ in range(5)]
    assert losses == pytest.approx(expected, rel=1e-4)


def test_other_threads_run_while_the_core_works():
    x = torch.randn(600, 600, requires_grad=True)
    closure_done, step_done = threading.Event(), threading.Event()
    ran_during_step = []

    def watch():
        closure_done.wait()
        ran_during_step.append(x.grad is None and not step_done.is_set())

    def closure():
        loss = (x @ x @ x @ x).tanh().mean()
        closure_done.set()
        return loss

    watcher = threading.Thread(target=watch)
    watcher.start()
    cacute.CaCuSGD([x]).step(closure)
    step_done.set()
    watcher.join()
    assert ran_during_step == [True]


def test_batches_and_buffers():
    x, whole = start(), start()
    counter = torch.zeros(1)
    optimizer = cacute.CaCuAdGD([x])
    optimizer.preserve_buffers([counter])
    batches = (
        cacute.Batches().add(lambda: bowl(x), 3).add(lambda: 5 * bowl(x) + 0 * counter.add_(1))
    )
    optimizer.step(batches)
    cacute.CaCuAdGD([whole]).step(lambda: 2 * bowl(whole))
    assert torch.allclose(x, whole)
    assert counter.item() == 1


def test_buffers_of_a_module_are_followed_and_a_stale_list_is_pointed_out():
    model = torch.nn.BatchNorm1d(3)
    following, listing = cacute.CaCuAdGD(model.parameters()), cacute.CaCuAdGD(model.parameters())
    following.preserve_buffers(model)
    listing.preserve_buffers(model.buffers())
    model.double()
    x = torch.randn(8, 3, dtype=torch.float64)
    following.step(lambda: model(x).square().mean())
    assert following.last_step.evaluations.loss > 0
    assert torch.allclose(model.running_mean, 0.1 * x.mean(0))
    with pytest.warns(UserWarning, match=r"preserve_buffers\(model\)"):
        listing.step(lambda: model(x).square().mean())


def test_lack_of_memory_in_a_product_passes_through():
    x = start()
    errors = [None, torch.OutOfMemoryError("no room")]

    def hook(_):
        if errors and (error := errors.pop(0)):
            raise error

    def closure():
        hidden = x * 1
        hidden.register_hook(hook)
        return bowl(hidden)

    optimizer = cacute.CaCuAdGD([x])
    with pytest.raises(torch.OutOfMemoryError):
        optimizer.step(closure)
    optimizer.step(closure)
    assert optimizer.last_step.curvature_source is cacute.CurvatureSource.Exact
