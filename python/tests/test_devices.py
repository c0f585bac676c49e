"""Every method on a device, against the CPU. `scripts/gpu` runs these, and names the device."""

import copy
import io
import os
from functools import partial

import cacute
import numpy as np
import pytest
import torch
import torch.distributed as dist
from conftest import ORDINARY
from ranks import CANNOT_SHARD, SHARDS_ON_CPU, values_of
from torch import nn
from torch.distributed import fsdp
from torch.distributed.device_mesh import init_device_mesh
from torch.nn.parallel import DistributedDataParallel

DEVICE = torch.device(os.environ.get("CACUTE_TEST_DEVICE", "cuda"))
IS_CUDA = DEVICE.type == "cuda"
DTYPES = [torch.float32, torch.float64, torch.bfloat16, torch.float16]
MINI_BATCH = ORDINARY | {"CaCuSGD": cacute.CaCuSGD}

pytestmark = [
    pytest.mark.skipif(IS_CUDA and not torch.cuda.is_available(), reason="there is no CUDA device"),
    pytest.mark.filterwarnings("error:cacute. its kernels"),
]
only_cuda = pytest.mark.skipif(not IS_CUDA, reason="it needs a CUDA device")


def twins(dtype=torch.float64):
    """One model on the CPU, and on the device."""
    model = nn.Sequential(nn.Linear(5, 6), nn.Tanh(), nn.Linear(6, 2)).to(dtype)
    return model, copy.deepcopy(model).to(DEVICE)


def loss_of(model, step=0):
    weight = next(model.parameters())
    rows = torch.randn(24, 5, generator=torch.Generator().manual_seed(step))
    rows = rows.to(weight.device, weight.dtype)
    return (model(rows) - rows[:, :2].sin()).square().mean()


def train(model, optimizer, steps, loss=loss_of):
    for step in steps:
        if isinstance(optimizer, cacute.CaCuSGD):
            optimizer.step(partial(loss, model, step))
        else:
            optimizer.zero_grad()
            loss(model, step).backward()
            optimizer.step()
        assert optimizer.last_step.status is cacute.Status.Moved
    return optimizer


def assert_alike(model, reference, tolerance):
    actual, expected = (values_of(one).cpu().double() for one in (model, reference))
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-2)])
def test_every_method_lowers_the_loss_as_on_the_cpu(make, dtype, tolerance):
    def losses(model):
        optimizer = make(model.parameters())
        return [optimizer.step(partial(loss_of, model)).item() for _ in range(4)]

    host, device = twins(dtype)
    assert losses(device) == pytest.approx(losses(host), rel=tolerance)


def odd_tensors(dtype, device):
    """Awkward lengths, an unaligned view, channels-last, gaps, a scalar and an empty tensor."""
    generator = torch.Generator().manual_seed(1)

    def values(*shape):
        return (torch.randn(shape, generator=generator) / 4).to(device, dtype)

    tensors = [values(257, 131), values(16385), values(1001)[1:], values(9, 8)[:, ::2]]
    tensors += [values(16, 20, 3, 3).contiguous(memory_format=torch.channels_last)]
    return [one.requires_grad_() for one in (*tensors, values(), values(0))]


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("method", MINI_BATCH)
def test_mini_batch_steps_on_odd_tensors(method, dtype):
    def loss(tensors, step):
        wide = [one.double() for one in tensors]
        noise = torch.Generator().manual_seed(step)
        slopes = [torch.randn(one.shape, generator=noise).to(one.device) + 1 for one in wide]
        return sum((x * (x / 8 + slope)).sum() for x, slope in zip(wide, slopes, strict=True))

    def moves_on(device):
        tensors, starts = odd_tensors(dtype, device), odd_tensors(dtype, device)
        train(tensors, MINI_BATCH[method](tensors, weight_decay=0.1), range(12), loss)
        moves = [(x - start).flatten() for x, start in zip(tensors, starts, strict=True)]
        return torch.cat(moves).detach().cpu().double()

    # The bases of a matrix whose gradients are still few depend on rounding.
    by_method = 0.05 if method == "CaCuSOAP" else 0
    expected = moves_on("cpu")
    error = (moves_on(DEVICE) - expected).norm() / expected.norm()
    assert error < max(by_method, 1e-9, min(1000 * torch.finfo(dtype).eps, 0.02))


@pytest.mark.parametrize("method", ORDINARY)
def test_sparse_updates(method):
    def trained_on(device):
        table = nn.Embedding.from_pretrained(start.to(device, copy=True), False, sparse=True)
        rows = torch.arange(6, device=device)
        optimizer = ORDINARY[method](table.parameters(), sparse_updates=True)
        train(table, optimizer, range(12), lambda _, k: (table(rows * k % 40) - 1).square().sum())
        return table

    start = torch.randn(50, 3, dtype=torch.float64)
    assert_alike(trained_on(DEVICE), trained_on("cpu"), 1e-9)


@pytest.mark.parametrize("unscales_first", [False, True])
def test_grad_scaler_changes_nothing_and_skips_an_overflow(ordinary, unscales_first):
    model = twins(torch.float32)[1]
    plain = copy.deepcopy(model)
    train(plain, ordinary(plain.parameters()), [0, 1, 3, 4])
    optimizer, scaler = ordinary(model.parameters()), torch.amp.GradScaler(DEVICE.type)
    for step in range(5):
        optimizer.zero_grad()
        scaler.scale(loss_of(model, step) * (1e38 if step == 2 else 1)).backward()
        if unscales_first:
            scaler.unscale_(optimizer)
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() == 2**15
    assert_alike(model, plain, 0)
    assert torch.equal(model[0].weight.grad, plain[0].weight.grad)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("method", MINI_BATCH)
def test_autocast(method, dtype):
    host, model = twins(torch.float32)
    first = loss_of(host).item()
    train(host, MINI_BATCH[method](host.parameters()), range(60))
    loss = torch.autocast(DEVICE.type, dtype)(loss_of)
    train(model, MINI_BATCH[method](model.parameters()), range(60), loss)
    assert loss_of(model).item() == pytest.approx(loss_of(host).item(), abs=0.1 * first)
    assert loss_of(model) < first / 2


@only_cuda
@pytest.mark.parametrize("method", MINI_BATCH)
def test_a_side_stream_that_is_busy(method):
    def delayed(model, step):
        # A kernel on another stream would not wait for this, or for the gradient behind it.
        torch.cuda._sleep(20_000_000)
        return loss_of(model, step)

    model = twins()[1]
    plain = copy.deepcopy(model)
    train(plain, MINI_BATCH[method](plain.parameters()), range(6))
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        train(model, MINI_BATCH[method](model.parameters()), range(6), delayed)
    torch.cuda.synchronize()
    assert_alike(model, plain, 1e-12)


@only_cuda
def test_a_step_under_grad_scaler_waits_once(recwarn):
    model = twins(torch.float32)[1]
    optimizer, scaler = cacute.CaCuAdamW(model.parameters(), averaging=True), torch.amp.GradScaler()
    train(model, optimizer, range(5))
    scaler.scale(loss_of(model)).backward()
    torch.cuda.set_sync_debug_mode("warn")
    try:
        scaler.step(optimizer)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert sum("called a synchronizing" in str(one.message) for one in recwarn) == 1


@only_cuda
def test_a_tensor_past_32_bit_offsets_needs_no_temporary():
    entries = 2**31 + 1001
    if torch.cuda.mem_get_info()[0] < 20 * entries:
        pytest.skip("the card has too little memory")
    x = torch.zeros(entries, device=DEVICE, requires_grad=True)
    x.grad = torch.ones_like(x)
    optimizer = cacute.CaCuAdamW([x])
    torch.cuda.reset_peak_memory_stats()
    for _ in range(2):
        optimizer.step()
    assert torch.cuda.max_memory_allocated() - torch.cuda.memory_allocated() < entries / 50
    least, most = x.detach().aminmax()
    assert least == most < 0


@pytest.mark.parametrize("to_device", [False, True])
def test_a_checkpoint_moves_between_devices(make, to_device):
    def steps(model, optimizer):
        return [optimizer.step(partial(loss_of, model)).item() for _ in range(2)]

    source, target = twins() if to_device else twins()[::-1]
    optimizer, resumed = make(source.parameters()), make(target.parameters())
    steps(source, optimizer)
    file = io.BytesIO()
    torch.save([source.state_dict(), optimizer.state_dict()], file)
    file.seek(0)
    for one, saved in zip((target, resumed), torch.load(file, weights_only=True), strict=True):
        one.load_state_dict(saved)
    assert steps(target, resumed) == pytest.approx(steps(source, optimizer), rel=1e-7)


@pytest.fixture
def one_rank():
    if IS_CUDA:
        torch.cuda.set_device(0)
    dist.init_process_group(
        "nccl" if IS_CUDA else "gloo", store=dist.HashStore(), rank=0, world_size=1
    )
    yield
    dist.destroy_process_group()


def fully_sharded(model):
    if not IS_CUDA and not SHARDS_ON_CPU:
        pytest.skip(CANNOT_SHARD)
    return fsdp.fully_shard(model, mesh=init_device_mesh(DEVICE.type, (1,)))


@pytest.mark.parametrize("wrap", [DistributedDataParallel, fully_sharded])
@pytest.mark.parametrize("scaled", [False, True])
def test_one_rank_under_a_wrapper(one_rank, ordinary, wrap, scaled):
    host, model = twins(torch.float32 if scaled else torch.float64)
    train(host, ordinary(host.parameters()), range(8)).eval()
    model = wrap(model)
    optimizer, scaler = (
        ordinary(model.parameters()),
        torch.amp.GradScaler(DEVICE.type, enabled=scaled),
    )
    for step in range(8):
        optimizer.zero_grad()
        scaler.scale(loss_of(model, step)).backward()
        scaler.step(optimizer)
        scaler.update()
    optimizer.eval()
    assert_alike(model, host, 1e-2 if scaled else 1e-7)


@pytest.mark.parametrize("method", [cacute.CaCuSGD, cacute.CaCuAdGD, cacute.CaCuAdamW])
def test_closures_under_ddp(one_rank, method):
    host, model = twins()
    for one in (DistributedDataParallel(model), host):
        optimizer = method(one.parameters())
        for step in range(4):
            optimizer.step(partial(loss_of, one, step))
    assert_alike(model, host, 1e-7)


@pytest.mark.parametrize("points", [20, 300])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_batch_of_fits_with_one_that_is_singular(points, dtype):
    def fitted_on(device):
        def residuals(p, t, y):
            return p[:, :1] * torch.exp(-p[:, 1:2] * t) + p[:, 2:] - y

        start = torch.ones(50, 3, dtype=dtype, device=device)
        args = times.to(device), data.to(device)
        return cacute.least_squares(residuals, start, args=args, batched=True, covariance=True)

    times = torch.linspace(0, 4, points, dtype=dtype).repeat(50, 1)
    times[0] = 0
    data = 2 * torch.exp(-times) + 0.5 + 0.01 * torch.randn(50, points, dtype=dtype)
    actual, expected = fitted_on(DEVICE), fitted_on("cpu")
    tolerance = {"rtol": torch.finfo(dtype).eps ** (1 / 3), "atol": 0}
    torch.testing.assert_close(actual.x[1:].cpu(), expected.x[1:], **tolerance)
    torch.testing.assert_close(actual.standard_errors.cpu(), expected.standard_errors, **tolerance)


@pytest.mark.parametrize("loss", ["linear", "poisson"])
@pytest.mark.parametrize("xp", [torch, np], ids=["torch", "numpy"])
def test_curve_fits_agree_with_the_host(xp, loss):
    def decay(t, size, rate):
        return size * xp.exp(-rate * t)

    def answers_on(device):
        y = counts.to(device, copy=True).requires_grad_()
        fits = cacute.curve_fit(
            decay, times.to(device), y, [20, 1], loss=loss, batched=True, starts=2
        )
        fits.x[:, 1].sum().backward()
        answers = fits.x, fits.covariance, fits.band()[0], fits.interval("rate").upper, y.grad
        assert all(one.device == y.device for one in answers)
        return [one.detach().cpu() for one in answers]

    times = torch.linspace(0, 4, 20, dtype=torch.float64)
    counts = torch.poisson(50 * torch.exp(-times).repeat(30, 1))
    torch.testing.assert_close(answers_on(DEVICE), answers_on("cpu"), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("call", ["minimize", "CaCuLM"])
def test_single_fits(call):
    def residuals(p):
        return torch.stack([1 - p[0], 10 * (p[1] - p[0] ** 2)])

    x = torch.tensor([-1.2, 1], dtype=torch.float64, device=DEVICE)
    if call == "minimize":
        x = cacute.minimize(lambda p: residuals(p).square().sum(), x).x
    else:
        cacute.CaCuLM([x.requires_grad_()], max_iter=100).step(lambda: residuals(x))
    assert x.device.type == DEVICE.type
    assert x.tolist() == pytest.approx([1, 1], abs=1e-5)
