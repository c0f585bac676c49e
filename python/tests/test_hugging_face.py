import copy
import importlib
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import cacute
import pytest
import torch
from conftest import flat, network, ordinary_steps
from torch.nn.functional import cross_entropy

accelerate = pytest.importorskip("accelerate")
transformers = pytest.importorskip("transformers")


@pytest.fixture(autouse=True)
def fresh_accelerate():
    warnings.filterwarnings("error", message="CaCu")
    yield
    # Its settings are global, and hold until they are reset.
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)


def train(folder, method=cacute.CaCuAdamW, resume=None, callbacks=None, **arguments):
    """Teaches a small language model to count."""
    torch.manual_seed(0)
    dropouts = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0)
    config = transformers.GPT2Config(vocab_size=16, n_embd=16, n_layer=2, n_head=2, **dropouts)
    rows = (torch.randint(16, (64, 1)) + torch.arange(8)) % 16
    # Trainer takes anything but a class for a factory.
    class_and_options = getattr(method, "func", method), getattr(method, "keywords", {})
    defaults = {
        "max_steps": 40,
        "per_device_train_batch_size": 8,
        "weight_decay": 0.1,
        "warmup_steps": 3,
        "max_grad_norm": 0.1,
        "save_strategy": "no",
        "use_cpu": True,
        "disable_tqdm": True,
    }
    trainer = transformers.Trainer(
        transformers.GPT2LMHeadModel(config).double(),
        transformers.TrainingArguments(folder, **defaults | arguments),
        train_dataset=[{"input_ids": row, "labels": row} for row in rows],
        eval_dataset=[{"input_ids": row, "labels": row.flip(0)} for row in rows[:8]],
        optimizer_cls_and_kwargs=class_and_options,
        callbacks=callbacks,
    )
    trainer.train(resume)
    return trainer


def test_trainer_accumulates_clips_and_checkpoints_activations(tmp_path):
    assert train(tmp_path, max_steps=300).state.log_history[-1]["train_loss"] < 0.5
    plain = train(tmp_path)
    saving = train(
        tmp_path,
        per_device_train_batch_size=2,
        gradient_accumulation_steps=4,
        gradient_checkpointing=True,
    )
    torch.testing.assert_close(flat(saving.model), flat(plain.model), rtol=0, atol=1e-4)
    assert saving.optimizer.optimizer.last_step.gradient_norm == pytest.approx(0.1, rel=1e-4)


def test_trainer_resumes_bit_for_bit(ordinary, tmp_path):
    whole = train(tmp_path, ordinary, save_strategy="steps", save_steps=13)
    resumed = train(tmp_path, ordinary, resume=str(tmp_path / "checkpoint-13"))
    assert torch.equal(flat(resumed.model), flat(whole.model))


@pytest.mark.parametrize("method", [cacute.CaCuAdamW, cacute.CaCuSOAP])
def test_trainer_resumes_a_checkpoint_of_adamw(method, tmp_path):
    settings = {"max_steps": 120, "logging_steps": 1, "save_strategy": "steps", "save_steps": 60}
    theirs = train(tmp_path, partial(torch.optim.AdamW, lr=3e-3), **settings)
    ours = train(tmp_path, method, str(tmp_path / "checkpoint-60"), **settings)
    logs = [[one for one in run.state.log_history if "loss" in one] for run in (theirs, ours)]
    for expected, found in zip(*logs, strict=True):
        assert found["learning_rate"] == expected["learning_rate"]
        assert found["loss"] < 1.1 * expected["loss"]
    assert logs[1][-1]["loss"] < 0.9 * logs[1][60]["loss"]


def test_trainer_evaluates_the_average_and_trains_as_if_it_had_not(averaged, tmp_path):
    plain = train(tmp_path, averaged)
    held = flat(plain.model)
    plain.evaluate()
    assert not torch.equal(flat(plain.model), held)
    often = {"eval_strategy": "steps", "eval_steps": 10, "save_strategy": "steps", "save_steps": 10}
    for resume in (None, str(tmp_path / "checkpoint-20")):
        assert torch.equal(
            flat(train(tmp_path, averaged, resume, **often).model), flat(plain.model)
        )


def test_trainer_keeps_the_best_model_that_it_has_loaded(averaged, tmp_path):
    often = {"eval_strategy": "steps", "eval_steps": 15, "save_strategy": "steps", "save_steps": 15}
    trainer = train(tmp_path, averaged, load_best_model_at_end=True, **often)
    assert trainer.state.best_global_step < 40
    assert trainer.evaluate()["eval_loss"] == trainer.state.best_metric


def test_trainer_saves_the_average_with_the_callback(averaged, tmp_path):
    def score_of(model):
        rows = (torch.arange(16)[:, None] + torch.arange(8)) % 16
        return model.eval()(rows, labels=rows).loss.item()

    def saved_in(folder):
        return transformers.GPT2LMHeadModel.from_pretrained(folder, dtype=torch.float64)

    callbacks = [importlib.import_module("cacute.transformers").AveragedWeights()]
    constant = {"lr_scheduler_type": "constant"}
    for strategy, step in [("steps", 20), ("epoch", 24)]:
        folder, saving = tmp_path / strategy, {"save_strategy": strategy, "save_steps": 20}
        trainer = train(folder, averaged, None, callbacks, **constant, **saving)
        trainer.save_model(folder / "final")
        for name, steps in [("final", 40), (f"checkpoint-{step}", step)]:
            plain = train(folder / "plain", averaged, max_steps=steps, **constant)
            without = score_of(plain.model)
            plain.optimizer.eval()
            assert score_of(saved_in(folder / name)) == score_of(plain.model) != without
        resumed = train(folder, averaged, str(folder / f"checkpoint-{step}"), callbacks, **constant)
        assert torch.equal(flat(resumed.model), flat(trainer.model))


def test_accelerate_saves_the_average_and_a_new_run_goes_on(averaged, data, tmp_path):
    def prepared():
        torch.manual_seed(0)
        accelerator, model = accelerate.Accelerator(cpu=True), network()
        model, optimizer = accelerator.prepare(model, averaged(model.parameters()))
        return accelerator, model, optimizer

    def advance(model, optimizer):
        ordinary_steps(optimizer, lambda: cross_entropy(model(data[0]), data[1]), 20)
        return flat(model)

    accelerator, model, optimizer = prepared()
    cacute.average_when_saved(model, optimizer)
    held = advance(model, optimizer)
    accelerator.save_state(tmp_path)
    optimizer.eval()
    scored = network()
    accelerate.load_checkpoint_in_model(scored, str(tmp_path / "model.safetensors"))
    assert torch.equal(flat(scored), flat(model)) and not torch.equal(flat(scored), held)
    expected = advance(model, optimizer)
    # With no hook, the first gradient is taken at the average.
    _, unbroken, its = prepared()
    advance(unbroken, its)
    its.eval()
    for has_hook, end in [(True, expected), (False, advance(unbroken, its))]:
        accelerator, twin, resumed = prepared()
        if has_hook:
            cacute.average_when_saved(twin, resumed)
        resumed.train()
        accelerator.load_state(tmp_path)
        assert torch.equal(advance(twin, resumed), end)


def test_accelerate_passes_the_modes_on(averaged, data):
    model = network()
    model, optimizer = accelerate.Accelerator(cpu=True).prepare(model, averaged(model.parameters()))
    ordinary_steps(optimizer, lambda: cross_entropy(model(data[0]), data[1]), 20)
    held = flat(model)
    optimizer.eval()
    assert not torch.equal(flat(model), held)
    optimizer.train()
    assert torch.equal(flat(model), held)


def test_accelerate_accumulates_and_resumes(ordinary, data, tmp_path):
    x, y = data[0].double(), data[1]
    plain = network().double()
    model = copy.deepcopy(plain)
    ordinary_steps(ordinary(plain.parameters()), lambda: cross_entropy(plain(x), y), 6)

    accelerator = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=8)
    model, optimizer = accelerator.prepare(model, ordinary(model.parameters()))

    def take_three_steps():
        for inputs, targets in 3 * list(zip(x.split(8), y.split(8), strict=True)):
            with accelerator.accumulate(model):
                accelerator.backward(cross_entropy(model(inputs), targets))
                optimizer.step()
                optimizer.zero_grad()

    take_three_steps()
    accelerator.save_state(tmp_path)
    take_three_steps()
    accelerator.load_state(tmp_path)
    take_three_steps()
    torch.testing.assert_close(flat(model), flat(plain))


@pytest.mark.example
def test_example_fine_tunes_a_pretrained_model():
    example = Path(__file__).parents[2] / "examples/fine_tune.py"
    result = subprocess.run(
        [sys.executable, example, "20"], capture_output=True, text=True, timeout=900
    )
    assert result.returncode == 0, result.stderr
    before, after = map(float, result.stdout.split("held-out loss")[1].split("->"))
    assert after < before - 0.2
    assert 3e-5 < float(result.stdout.split("step 11: as AdamW at")[1].split()[0]) < 5e-4
