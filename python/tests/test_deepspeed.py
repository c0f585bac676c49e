"""DeepSpeed's ZeRO, on the real package and the CPU."""

import copy
import importlib.util
import os
from unittest.mock import patch

import cacute
import pytest
import torch
import torch.distributed as dist
from ranks import loss_of, of_all_ranks, on_ranks, train, twins, values_of

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("deepspeed") is None, reason="deepspeed is not installed"
)


def network():
    inner = [torch.nn.Linear(5, 70), torch.nn.Tanh(), torch.nn.Linear(70, 70), torch.nn.Tanh()]
    model = torch.nn.Sequential(*inner, torch.nn.LayerNorm(70), torch.nn.Linear(70, 2)).float()
    # Of low rank, so that it looks trained.
    model[2].weight.data = (torch.randn(70, 3) @ torch.randn(3, 70)).float() / 20
    return model


def whole(model):
    return cacute.CaCuAdamW(model.parameters())


def in_groups(model, **options):
    """As Hugging Face's Trainer has them, so that the second has no matrix."""
    matrices = [p for p in model.parameters() if p.dim() > 1]
    vectors = [p for p in model.parameters() if p.dim() == 1]
    return cacute.CaCuAdamW(
        [{"params": matrices}, {"params": vectors, "weight_decay": 0}], **options
    )


def engine_for(model, optimizer, stage, **more):
    os.environ.update(DS_ACCELERATOR="cpu", LOCAL_RANK=str(dist.get_rank()))
    torch.set_default_dtype(torch.float32)
    deepspeed = importlib.import_module("deepspeed")
    # Otherwise it compiles an all-reduce of its own.
    importlib.import_module("deepspeed.comm.torch").build_shm_op = lambda: None
    config = {
        "train_batch_size": 24,
        "gradient_clipping": 0,
        "zero_optimization": {"stage": stage, "reduce_bucket_size": 10_000},
        "zero_allow_untested_optimizer": True,
    }
    return deepspeed.initialize(model=model, optimizer=optimizer, config=config | more)[0]


def run(engine, steps):
    for step in steps:
        engine.backward(loss_of(engine, step))
        engine.step()


def values_in(engine):
    with importlib.import_module("deepspeed").zero.GatheredParameters(list(engine.parameters())):
        return values_of(engine)


@pytest.mark.parametrize("stage", [1, 2, 3])
@on_ranks(2)
def test_trains_as_the_plain_loop_and_resumes(stage, tmp_path):
    model, alone = twins(network)
    optimizer = whole(model)
    engine = engine_for(model, optimizer, stage)
    run(engine, range(12))
    engine.save_checkpoint(tmp_path)
    run(engine, range(12, 30))
    plain = train(alone, whole(alone), range(30), whole=True)
    torch.testing.assert_close(values_in(engine), values_of(alone), rtol=0, atol=1e-3)
    rates = of_all_ranks(optimizer.last_step.effective_rates)
    assert rates[0] == rates[1] == pytest.approx(plain.last_step.effective_rates, rel=1e-3)

    other = network()
    resumed = engine_for(other, whole(other), stage)
    resumed.load_checkpoint(tmp_path)
    run(resumed, range(12, 30))
    assert torch.equal(values_in(resumed), values_in(engine))

    # It steps each group in a call of its own, and the vectors must still follow the matrices.
    model, alone = twins(network)
    optimizer = in_groups(model, warmup_steps=0)
    run(engine_for(model, optimizer, stage), range(2))
    plain = train(alone, in_groups(alone, warmup_steps=0), range(2), whole=True)
    rate = optimizer.last_step.effective_rates[-1] / optimizer.last_step.measured_factors[-1]
    guess = plain.last_step.effective_rates[-1] / plain.last_step.measured_factors[-1]
    assert rate == pytest.approx(guess, rel=0.2)


@on_ranks(2)
def test_trains_in_bfloat16_with_gradients_summed_in_float32():
    model, alone = twins(network)
    narrow = {"bf16": {"enabled": True}, "data_types": {"grad_accum_dtype": "fp32"}}
    optimizer = whole(model)
    run(engine_for(model, optimizer, 1, **narrow), range(15))
    plain = train(alone, whole(alone), range(15), whole=True)
    assert optimizer.last_step.step_size == pytest.approx(plain.last_step.step_size, rel=0.05)
    torch.testing.assert_close(values_of(model).float(), values_of(alone), rtol=0.02, atol=0.05)


@pytest.mark.parametrize("stage", [1, 2, 3])
@on_ranks(2)
def test_soap_takes_the_plain_loops_direction_and_resumes(stage, tmp_path):
    def moves_alone(block_size):
        alone = copy.deepcopy(start)
        train(alone, cacute.CaCuSOAP(alone.parameters(), block_size=block_size), range(20), True)
        return values_of(alone) - values_of(start)

    model, start = twins(network)
    optimizer = cacute.CaCuSOAP(model.parameters())
    engine = engine_for(model, optimizer, stage)
    run(engine, range(8))
    engine.save_checkpoint(tmp_path)
    run(engine, range(8, 20))
    moves = values_in(engine) - values_of(start)
    assert (moves - moves_alone(128)).norm() < (moves - moves_alone(1)).norm() / 10

    other = network()
    resumed = engine_for(other, cacute.CaCuSOAP(other.parameters()), stage)
    resumed.load_checkpoint(tmp_path)
    run(resumed, range(8, 20))
    assert torch.equal(values_in(resumed), values_in(engine))
    if stage < 3:
        with pytest.raises(ValueError, match="cannot be turned back"):
            optimizer.state_dict_for_adamw()


def averaged(model):
    return cacute.CaCuAdamW(model.parameters(), averaging=True)


@pytest.mark.parametrize("stage", [1, 2, 3])
@on_ranks(2)
def test_eval_reaches_the_model_and_its_files(stage, tmp_path):
    model, alone = twins(network)
    optimizer = averaged(model)
    zero = {"stage": stage, "stage3_gather_16bit_weights_on_model_save": stage == 3}
    engine = engine_for(model, optimizer, stage, zero_optimization=zero)
    run(engine, range(30))
    held = values_in(engine)
    plain = train(alone, averaged(alone), range(30), whole=True)
    for one in (optimizer, plain):
        one.eval()
    engine.save_16bit_model(tmp_path)
    engine.save_checkpoint(tmp_path)
    scored = network()
    scored.load_state_dict(torch.load(tmp_path / "pytorch_model.bin"))
    assert (values_of(scored) - values_of(alone)).norm() < 0.02 * (held - values_of(alone)).norm()
    with torch.no_grad():
        torch.testing.assert_close(loss_of(engine, 0), loss_of(scored, 0))
    optimizer.train()
    assert torch.equal(values_in(engine), held)

    other = network()
    loaded = averaged(other)
    resumed = engine_for(other, loaded, stage)
    resumed.load_checkpoint(tmp_path)
    loaded.train()
    for one, its in [(engine, optimizer), (resumed, loaded)]:
        run(one, range(30, 35))
        its.eval()
        run(one, range(35, 38))
    assert torch.equal(values_in(resumed), values_in(engine))

    deepspeed = importlib.import_module("deepspeed")
    with deepspeed.zero.GatheredParameters([model[2].weight], modifier_rank=0):
        model[2].weight.data[::2] = 0
    optimizer.eval()
    assert (values_in(engine) == 0).sum() == 35 * 70


@pytest.mark.parametrize("stage", [0, 1, 3])
@on_ranks(2)
def test_a_named_adapter_needs_no_search(stage):
    model, twin = twins(network)
    found = averaged(twin)
    run(twin_engine := engine_for(twin, found, stage), range(8))

    optimizer = averaged(model)
    with patch("cacute._distributed.adapters.deepspeed.calling_wrappers", return_value=[]):
        engine = engine_for(model, optimizer, stage)
        with pytest.raises(ValueError, match="not that engine's optimizer"):
            optimizer.use_adapter(cacute.distributed.DeepSpeed(twin_engine))
        optimizer.use_adapter(cacute.distributed.DeepSpeed(engine))
        run(engine, range(8))
        optimizer.eval()
    found.eval()
    assert torch.equal(values_in(engine), values_in(twin_engine))


@pytest.mark.parametrize(("stage", "sums"), [(0, "bf16"), (1, "fp32")])
@on_ranks(2)
def test_a_bfloat16_model_can_be_told_to_save_its_average(stage, sums, tmp_path):
    model = network()
    optimizer = averaged(model)
    narrow = {"bf16": {"enabled": True}, "data_types": {"grad_accum_dtype": sums}}
    engine = engine_for(model, optimizer, stage, **narrow)
    cacute.average_when_saved(model, optimizer)
    run(engine, range(30))
    held = values_of(model)
    engine.save_16bit_model(tmp_path)
    dist.barrier()
    saved = values_of(torch.load(tmp_path / "pytorch_model.bin").values())
    optimizer.eval()
    assert torch.equal(saved, values_of(model)) and not torch.equal(saved, held)
    loss_of(engine, 0)
    assert torch.equal(values_of(model), held)

    engine.save_checkpoint(tmp_path)
    other = network()
    loaded = averaged(other)
    engine_for(other, loaded, stage, **narrow).load_checkpoint(tmp_path)
    loaded.train()
    assert torch.equal(values_of(other), held)
    loaded.eval()
    assert torch.equal(values_of(other), saved)
