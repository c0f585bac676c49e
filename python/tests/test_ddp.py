"""Ranks that each hold the whole model."""

import copy
import os
import subprocess
import sys
from contextlib import nullcontext
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import cacute
import pytest
import torch
import torch.distributed as dist
from ranks import (
    CANNOT_SHARD,
    SHARDS_ON_CPU,
    assert_matches,
    collectives,
    layers,
    loss_of,
    of_all_ranks,
    on_ranks,
    ranks_agree,
    train,
    twins,
    values_of,
)
from torch import nn
from torch.distributed._composable import replicate
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel

WRAPPERS = {
    "plain": DistributedDataParallel,
    "static_graph": partial(DistributedDataParallel, static_graph=True),
    "bucket_views": partial(DistributedDataParallel, gradient_as_bucket_view=True),
    "replicate": replicate,
    "copied": lambda model: copy.deepcopy(DistributedDataParallel(model)),
}


def alone_with(method, model, **options):
    optimizer = method(model.parameters(), **options)
    optimizer.keep_local()
    return optimizer


@pytest.mark.parametrize("wrapper", WRAPPERS)
@on_ranks(2)
def test_ordinary_loop_matches_one_process_and_sends_nothing(wrapper, ordinary):
    model, alone = twins()
    model = WRAPPERS[wrapper](model)
    optimizer = ordinary(model.parameters())
    loss_of(model, 0).backward()
    with collectives() as sent:
        optimizer.step()
    assert sent == []
    train(model, optimizer, range(1, 25))
    train(alone, ordinary(alone.parameters()), whole=True)
    assert_matches(model, alone)


@on_ranks(2)
def test_no_sync_accumulates():
    model, alone = twins()
    model = DistributedDataParallel(model)
    for module, whole in [(model, False), (alone, True)]:
        optimizer = cacute.CaCuAdamW(module.parameters())
        for step in range(12):
            optimizer.zero_grad()
            with model.no_sync():
                loss_of(module, 100 + step, whole).backward()
            loss_of(module, step, whole).backward()
            optimizer.step()
    assert_matches(model, alone)


@on_ranks(2)
def test_all_ranks_skip_what_is_not_finite_on_one():
    model = DistributedDataParallel(layers())
    optimizer = train(model, cacute.CaCuAdamW(model.parameters()), range(3))
    before = values_of(model)
    (loss_of(model, 3) * [1, torch.nan][dist.get_rank()]).backward()
    with pytest.warns(UserWarning, match="skipped a step"):
        optimizer.step()
    assert torch.equal(values_of(model), before)


@pytest.mark.parametrize("calls_backward", [False, True])
@pytest.mark.parametrize("wrapper", WRAPPERS)
@on_ranks(2)
def test_closures_match_one_process(wrapper, calls_backward):
    def losses(model, optimizer, whole):
        def closure():
            optimizer.zero_grad()
            loss = loss_of(model, 0, whole)
            if calls_backward:
                loss.backward()
            return loss

        return [optimizer.step(closure).item() for _ in range(5)]

    for method, options in [
        (cacute.CaCuAdGD, {}),
        (cacute.CaCuLBFGS, {"max_iter": 2}),
        (cacute.CaCuAdam, {}),
        (cacute.CaCuAdamW, {}),
        (cacute.CaCuAdamW, {"stay_finite": True}),
    ]:
        model, alone = twins()
        model = WRAPPERS[wrapper](model)
        seen = losses(model, method(model.parameters(), **options), whole=False)
        expected = losses(alone, alone_with(method, alone, **options), whole=True)
        tolerance = 1e-5 if calls_backward else 1e-9
        assert seen == pytest.approx(expected, rel=tolerance), method
        assert_matches(model, alone, tolerance)


@on_ranks(2)
def test_unequal_shards_count_by_their_size():
    x, y = torch.randn(40, 5), torch.randn(40, 2)
    for method in [cacute.CaCuAdGD, cacute.CaCuAdam, cacute.CaCuAdamW, cacute.CaCuAdaNPlus]:
        model, alone = twins(lambda: nn.Sequential(nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 2)))
        model = DistributedDataParallel(model)
        rows = [slice(0, 27), slice(27, 40)][dist.get_rank()]
        optimizer, peer = method(model.parameters()), alone_with(method, alone)
        optimizer.set_shard_size(len(x[rows]))
        for _ in range(4):
            loss = optimizer.step(lambda m=model, r=rows: nn.functional.mse_loss(m(x[r]), y[r]))
            expected = peer.step(lambda m=alone: nn.functional.mse_loss(m(x), y))
            assert loss.item() == pytest.approx(expected.item(), rel=1e-10), method
        assert_matches(model, alone)


@on_ranks(2)
def test_an_interrupted_closure_leaves_no_hook_behind():
    def interrupted():
        loss_of(model, 2)
        raise KeyboardInterrupt

    model, alone = twins()
    model = DistributedDataParallel(model)
    optimizer = train(model, cacute.CaCuAdamW(model.parameters()), range(2), with_closure=True)
    attributes = set(vars(model))
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(interrupted)
    assert set(vars(model)) == attributes
    assert not any(p._post_accumulate_grad_hooks for p in model.parameters())
    train(model, optimizer, range(2, 5), with_closure=True)
    train(alone, alone_with(cacute.CaCuAdamW, alone), range(5), whole=True, with_closure=True)
    assert_matches(model, alone)


@on_ranks(2)
def test_ddp_reduces_for_a_closure_of_the_adam_family():
    model = DistributedDataParallel(layers())
    buckets = []

    def counted(state, bucket):
        buckets.append(bucket.index())
        return allreduce_hook(state, bucket)

    model.register_comm_hook(None, counted)
    optimizer = cacute.CaCuAdamW(model.parameters())
    train(model, optimizer, range(10), with_closure=True)
    assert len(buckets) == 10
    before = values_of(model)
    with pytest.warns(UserWarning, match="skipped a step"):
        optimizer.step(lambda: loss_of(model, 0) + [0, torch.inf][dist.get_rank()])
    assert torch.equal(values_of(model), before)


@pytest.mark.parametrize("way", ["inner module", "no_sync", "by hand"])
@on_ranks(2)
def test_a_closure_that_goes_past_ddp_is_still_reduced(way):
    def by_hand(module, step, whole):
        loss = loss_of(module, step, whole)
        parameters = list(module.parameters())
        for p, gradient in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
            p.grad = gradient
        return loss

    model, alone = twins()
    wrapped = DistributedDataParallel(model)
    optimizer, peer = cacute.CaCuAdamW(model.parameters()), alone_with(cacute.CaCuAdamW, alone)
    loss = by_hand if way == "by hand" else loss_of
    with wrapped.no_sync() if way == "no_sync" else nullcontext():
        for step in range(4):
            optimizer.step(partial(loss, model if way == "inner module" else wrapped, step, False))
            peer.step(partial(loss, alone, step, True))
    assert_matches(model, alone, 1e-6)


@pytest.mark.parametrize("wrapper", ["plain", "replicate"])
@on_ranks(2)
def test_a_wrapper_that_comes_late_brings_the_ranks_together(wrapper):
    for method, with_closure in [(cacute.CaCuLBFGS, True), (cacute.CaCuAdamW, False)]:
        model = layers()
        optimizer = train(model, alone_with(method, model), range(2), with_closure=with_closure)
        assert not ranks_agree(model)
        train(WRAPPERS[wrapper](model), optimizer, range(2, 5), with_closure=with_closure)
        assert ranks_agree(model)


def with_local_head(wrapper):
    model = layers()
    nn.init.normal_(model[-1].weight, std=1 + dist.get_rank())
    if wrapper == "replicate":
        return replicate(model, ignored_modules=[model[-1]]), model[-1]
    DistributedDataParallel._set_params_and_buffers_to_ignore_for_model(
        model, ["6.weight", "6.bias"]
    )
    return DistributedDataParallel(model), model[-1]


@pytest.mark.parametrize("wrapper", ["plain", "replicate"])
@on_ranks(2)
def test_ignored_parameters_stay_local(wrapper):
    model, head = with_local_head(wrapper)
    shared = list(model.parameters())[:-2]
    start = values_of(head)
    with pytest.raises(ValueError, match=r"DDP ignores.*\n.*keep_local"):
        train(model, cacute.CaCuAdGD(model.parameters()), range(1), with_closure=True)
    assert torch.equal(values_of(head), start)

    optimizer = train(model, cacute.CaCuAdamW(model.parameters()))
    train(model, optimizer, range(3), with_closure=True)
    assert ranks_agree(shared)
    assert not torch.equal(values_of(head), start)
    assert not torch.allclose(*of_all_ranks(values_of(head)), atol=0.1)


@on_ranks(2)
def test_a_part_that_fewer_ranks_share_does_not_pull_the_rest_apart():
    alone = [dist.new_group([rank]) for rank in range(2)][dist.get_rank()]
    inner = layers()
    trunk = DistributedDataParallel(inner[:-1])
    model = nn.Sequential(trunk, DistributedDataParallel(inner[-1], process_group=alone))
    optimizer = cacute.CaCuAdamW(reversed(list(model.parameters())))
    optimizer.set_shard_size(3)
    with pytest.warns(UserWarning, match="ignores set_shard_size"):
        train(model, optimizer)
    assert ranks_agree(trunk)
    assert not ranks_agree(model)


@on_ranks(2)
def test_sharing_a_parameter_outside_the_model_is_announced():
    model = DistributedDataParallel(layers())
    scale = torch.tensor(1.0 + dist.get_rank(), requires_grad=True)
    optimizer = cacute.CaCuAdGD([*model.parameters(), scale])
    with pytest.warns(UserWarning, match="outside the DDP model"):
        optimizer.step(lambda: loss_of(model, 0) * (1 + scale**2))
    assert ranks_agree([*model.parameters(), scale])


@on_ranks(2)
def test_gradients_with_a_graph():
    def run(method, model, whole=False):
        optimizer = method(model.parameters())
        optimizer.keep_local()
        for step in range(3):
            optimizer.zero_grad()
            loss_of(model, step, whole).backward(create_graph=True)
            optimizer.step()

    for method in [cacute.CaCuAdamW, cacute.CaCuSGD]:
        with pytest.raises(RuntimeError, match=r"optimizer.step\(lambda"):
            run(method, DistributedDataParallel(layers()))

    model, alone = twins()
    wrapped = DistributedDataParallel(model)
    with wrapped.no_sync():
        run(cacute.CaCuSGD, wrapped)
    run(cacute.CaCuSGD, alone, whole=True)
    assert_matches(model, alone)


@on_ranks(2)
def test_ranks_that_drift_apart_stop_with_the_line_to_write():
    model = layers()
    optimizer = cacute.CaCuAdGD(model.parameters())
    train(model, optimizer, range(3), whole=True, with_closure=True)
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"optimizer\.distribute\(\)"):
            train(model, optimizer, range(1), with_closure=True)
    optimizer.distribute()
    train(model, optimizer, range(3), with_closure=True)
    assert ranks_agree(model)


@on_ranks(2)
def test_a_wrapper_that_cannot_be_found_does_not_go_unnoticed():
    model = copy.deepcopy(DistributedDataParallel(layers()))
    # The closure goes past the wrapper, which so never shows itself.
    model = model.module
    with pytest.raises(RuntimeError, match=r"(?s)optimizer\.distribute\(\).*use_adapter"):
        train(model, cacute.CaCuAdam(model.parameters()), range(1), with_closure=True)


@pytest.mark.skipif(not find_spec("lightning"), reason="needs lightning")
@on_ranks(2)
def test_lightning_accumulates_as_in_one_process():
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self, network, whole):
            super().__init__()
            self.network, self.whole = network, whole

        def training_step(self, _, step):
            return loss_of(self.network, step, self.whole)

        def configure_optimizers(self):
            optimizer = cacute.CaCuAdamW(self.parameters())
            optimizer.keep_local()
            return optimizer

    os.environ["LOCAL_RANK"] = str(dist.get_rank())
    model, alone = twins()
    for network, settings in [(alone, {"devices": 1}), (model, {"devices": 2, "strategy": "ddp"})]:
        trainer = lightning.Trainer(
            accelerator="cpu", barebones=True, max_epochs=1, accumulate_grad_batches=2, **settings
        )
        trainer.fit(Module(network, whole=network is alone), list(range(20)))
    assert_matches(model, alone, 1e-6)


@on_ranks(2)
def test_separate_models_get_a_warning_and_go_on():
    torch.manual_seed(dist.get_rank())
    model = layers()
    with pytest.warns(UserWarning, match="a model of its own") as seen:
        train(model, cacute.CaCuAdGD(model.parameters()), range(4), with_closure=True)
    assert len(seen) == 1
    assert not ranks_agree(model)


@on_ranks(2)
def test_one_rank_may_fit_a_model_alone():
    if dist.get_rank() == 0:
        model = layers()
        optimizer = train(model, cacute.CaCuAdGD(model.parameters()), range(9), with_closure=True)
        assert optimizer.last_step.status is cacute.Status.Moved


@pytest.mark.example
@pytest.mark.skipif(not SHARDS_ON_CPU, reason=CANNOT_SHARD)
def test_torchrun_example_resumes_under_another_wrapper(tmp_path):
    def run(wrapper, steps):
        command = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
        command += ["--local-addr=127.0.0.1", "--nproc-per-node=2"]
        command += [Path(__file__).parents[2] / "examples/distributed.py", "--wrapper", wrapper]
        command += ["--steps", str(steps), "--checkpoint", tmp_path / "run"]
        result = subprocess.run(command, capture_output=True, text=True, timeout=300)
        assert result.returncode == 0, result.stderr
        return [float(line.split()[-1]) for line in result.stdout.splitlines()]

    first = run("fsdp", 40)
    second = run("ddp", 80)
    assert len(first) == len(second) == 2
    assert second[-1] < first[-1] < first[0]
