"""The optimizers inside the tools that people really use, with no adapter code."""

import copy
import subprocess
import sys
from pathlib import Path

import cacute
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.checkpoint import checkpoint


@pytest.fixture
def data():
    x = torch.randn(64, 4)
    return x, (x[:, 0] * x[:, 1] > 0).long()


def network():
    return nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 2))


def losses(model, forward, data, steps=5):
    optimizer = cacute.CaCuAdGD(model.parameters())
    return [
        optimizer.step(lambda: cross_entropy(forward(data[0]), data[1])).item()
        for _ in range(steps)
    ]


@pytest.mark.parametrize("method", [cacute.CaCuLBFGS, cacute.CaCuAdam])
def test_lightning_trains_and_resumes(method, data, tmp_path):
    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(1)
            self.network = network()

        def training_step(self, batch, _):
            return cross_entropy(self.network(batch[0]), batch[1])

        def configure_optimizers(self):
            return method(self.parameters())

    def fit(epochs, resume=None):
        module = Module()
        trainer = lightning.Trainer(
            max_epochs=epochs,
            accelerator="cpu",
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(module, torch.utils.data.DataLoader([data] * 2, None), ckpt_path=resume)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return module.training_step(data, 0).item()

    halfway = fit(10)
    assert fit(20, tmp_path / "10.ckpt") == fit(20) <= halfway < Module().training_step(data, 0)


@pytest.mark.parametrize("method", [cacute.CaCuLBFGS, cacute.CaCuAdam, cacute.CaCuAdGD])
def test_skorch_fits(method, data):
    skorch = pytest.importorskip("skorch")
    classifier = skorch.NeuralNetClassifier(
        network(),
        criterion=nn.CrossEntropyLoss,
        optimizer=method,
        lr=1.0,
        max_epochs=200,
        train_split=None,
        verbose=0,
    )
    assert classifier.fit(*data).score(*data) > 0.9


def test_torchrun_with_ddp_matches_one_process():
    command = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
    command += ["--local-addr=127.0.0.1", "--nproc-per-node=2"]
    worker = Path(__file__).with_name("ddp_worker.py")
    result = subprocess.run([*command, worker], capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("agreed") == 2


def test_compiled_model_falls_back(data):
    data = data[0].double(), data[1]
    model = network().double()
    eager = copy.deepcopy(model)
    with pytest.warns(UserWarning, match="no second derivative"):
        compiled = losses(model, torch.compile(model), data)
    assert compiled == pytest.approx(losses(eager, eager, data), rel=1e-4)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(data, reentrant):
    data = data[0].double(), data[1]
    model = network().double()
    plain = copy.deepcopy(model)
    saving = losses(
        model, lambda x: checkpoint(model[1:], model[0](x), use_reentrant=reentrant), data
    )
    assert saving == pytest.approx(losses(plain, plain, data), rel=1e-4)


@pytest.mark.parametrize("method", [cacute.CaCuLBFGS, cacute.CaCuAdam, cacute.CaCuAdGD])
def test_bfloat16_autocast(method, data):
    model = network()
    optimizer = method(model.parameters())
    with torch.autocast("cpu", torch.bfloat16):
        seen = [optimizer.step(lambda: cross_entropy(model(data[0]), data[1])) for _ in range(150)]
    assert seen[-1] < seen[0] / 2


def test_grad_scaler_is_refused_with_the_reason(data):
    model = network()
    optimizer = cacute.CaCuAdam(model.parameters())
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(cross_entropy(model(data[0]), data[1])).backward()
    with pytest.raises(RuntimeError, match=r"GradScaler.*bfloat16"):
        scaler.step(optimizer)
    optimizer.step(lambda: cross_entropy(model(data[0]), data[1]))
    assert optimizer.last_step.status is cacute.Status.Moved


def test_fine_tunes_distilgpt2():
    transformers = pytest.importorskip("transformers")
    torch.set_num_threads(2)
    name = "distilbert/distilgpt2"
    model = transformers.AutoModelForCausalLM.from_pretrained(name)
    text = "One product of the Hessian with a vector tells how far a step can safely go."
    tokens = transformers.AutoTokenizer.from_pretrained(name)(text, return_tensors="pt").input_ids
    # The upper blocks are enough to pass through fused attention, and keep the test short.
    model.requires_grad_(False).transformer.h[4:].requires_grad_()
    optimizer = cacute.CaCuAdam(model.parameters())
    seen = [optimizer.step(lambda: model(tokens, labels=tokens).loss).item() for _ in range(8)]
    assert seen[-1] < 0.8 * seen[0]
