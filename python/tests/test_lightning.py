import importlib
import subprocess
import sys
import warnings

import cacute
import pytest
import torch
from conftest import flat, network, ordinary_steps
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

lightning = pytest.importorskip("lightning")


class Module(lightning.LightningModule):
    def __init__(self, method, **options):
        super().__init__()
        torch.manual_seed(1)
        self.network = network()
        self.make_optimizer = lambda: method(self.parameters(), **options)

    def loss(self, batch):
        return cross_entropy(self.network(batch[0]), batch[1])

    def training_step(self, batch, _):
        return self.loss(batch)

    def configure_optimizers(self):
        return self.make_optimizer()


def fit(module, data, batch_size=32, epochs=40, resume=None, **settings):
    trainer = lightning.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **settings,
    )
    trainer.fit(module, DataLoader(TensorDataset(*data), batch_size), ckpt_path=resume)
    return module


@pytest.fixture
def no_warning_of_ours():
    warnings.filterwarnings("error", message="CaCu")


@pytest.mark.usefixtures("no_warning_of_ours")
@pytest.mark.parametrize(
    "method", [cacute.CaCuLBFGS, cacute.CaCuAdam, cacute.CaCuAdamW, cacute.CaCuSOAP]
)
def test_trains_and_resumes(method, data, tmp_path):
    warnings.filterwarnings("ignore", message=".*stalled at")
    halfway = fit(Module(method), data, 64, 20)
    halfway.trainer.save_checkpoint(tmp_path / "saved.ckpt")
    resumed = fit(Module(method), data, 64, resume=tmp_path / "saved.ckpt")
    assert torch.equal(flat(resumed), flat(fit(Module(method), data, 64)))
    assert resumed.loss(data) <= halfway.loss(data) < Module(method).loss(data)


@pytest.mark.usefixtures("no_warning_of_ours")
@pytest.mark.parametrize(
    ("method", "options"), [(cacute.CaCuAdamW, {}), (cacute.CaCuAdam, {"keep_gradients": True})]
)
@pytest.mark.parametrize("clip", [None, 0.1])
def test_accumulation_is_as_with_large_batches(method, options, clip, data):
    def fit_in(parts, epochs=40):
        module = Module(method, **options)
        return fit(
            module, data, 32 // parts, epochs, accumulate_grad_batches=parts, gradient_clip_val=clip
        )

    assert max(fit_in(1).loss(data), fit_in(8).loss(data)) < 0.02
    whole, accumulated = (flat(fit_in(parts, 5)) for parts in (1, 8))
    torch.testing.assert_close(accumulated, whole, rtol=0, atol=1e-4)


def test_released_class_warns_of_the_batches_that_it_drops(data):
    with pytest.warns(UserWarning, match="keep_gradients") as seen:
        fit(Module(cacute.CaCuAdam), data, 4, 2, accumulate_grad_batches=8)
    assert sum("keep_gradients" in str(warning.message) for warning in seen) == 1


def test_full_batch_method_warns_of_clipping(data):
    with pytest.warns(UserWarning, match="gradient clipping"):
        fit(Module(cacute.CaCuAdGD), data, 64, 2, gradient_clip_val=0.01)


@pytest.mark.usefixtures("no_warning_of_ours")
def test_mixed_precision_with_clipping(adam, data):
    assert fit(Module(adam), data, gradient_clip_val=1, precision="bf16-mixed").loss(data) < 0.1


@pytest.mark.usefixtures("no_warning_of_ours")
@pytest.mark.parametrize("clip", [None, 0.1])
@pytest.mark.parametrize("way", ["Trainer", "Fabric"])
def test_a_grad_scaler_changes_nothing_and_lets_it_clip(way, clip, data):
    def trained(scaler):
        module = Module(cacute.CaCuAdamW)
        package = lightning.pytorch if way == "Trainer" else lightning.fabric
        precision = package.plugins.MixedPrecision("16-mixed", "cpu", scaler)
        if way == "Trainer":
            return flat(fit(module, data, 64, 8, gradient_clip_val=clip, plugins=precision))
        fabric = lightning.Fabric(accelerator="cpu", plugins=precision)
        model, optimizer = fabric.setup(module.network, module.make_optimizer())
        for _ in range(8):
            optimizer.zero_grad()
            fabric.backward(cross_entropy(model(data[0]), data[1]))
            if clip:
                fabric.clip_gradients(model, optimizer, max_norm=clip)
            optimizer.step()
        return flat(module)

    scaled, plain = (trained(torch.amp.GradScaler("cpu", scale)) for scale in (1024, 16))
    assert not torch.equal(plain, flat(Module(cacute.CaCuAdamW)))
    torch.testing.assert_close(scaled, plain, rtol=0, atol=1e-4)


@pytest.mark.usefixtures("no_warning_of_ours")
def test_manual_optimization_is_the_ordinary_loop(adam, data):
    class Manual(Module):
        def training_step(self, batch, _):
            self.optimizers().zero_grad()
            self.manual_backward(self.loss(batch))
            self.optimizers().step()

    manual, plain = Manual(adam), Module(adam)
    manual.automatic_optimization = False
    ordinary_steps(plain.make_optimizer(), lambda: plain.loss(data), 5)
    assert torch.equal(flat(fit(manual, data, 64, 5)), flat(plain))


def test_training_step_may_skip_a_batch(data):
    class Skipping(Module):
        def training_step(self, batch, index):
            return self.loss(batch) if index == 0 else None

    with pytest.warns(UserWarning, match="no loss and made no gradients"):
        skipping = fit(Skipping(cacute.CaCuAdamW), data, epochs=3)
    first_half = [part[:32] for part in data]
    assert torch.equal(flat(skipping), flat(fit(Module(cacute.CaCuAdamW), first_half, epochs=3)))


def test_fabric_in_mixed_precision(adam, data):
    fabric = lightning.Fabric(accelerator="cpu", precision="bf16-mixed")
    model = network()
    model, optimizer = fabric.setup(model, adam(model.parameters()))
    for _ in range(100):
        optimizer.zero_grad()
        fabric.backward(loss := cross_entropy(model(data[0]), data[1]))
        fabric.clip_gradients(model, optimizer, max_norm=1)
        optimizer.step()
    assert loss < 0.1


def average_of_plain_loop(method, data, steps):
    module = Module(method)
    optimizer, batches = module.make_optimizer(), list(DataLoader(TensorDataset(*data), 16))
    for step in range(steps):
        ordinary_steps(optimizer, lambda step=step: module.loss(batches[step % 4]), 1)
    optimizer.eval()
    return module


@pytest.mark.parametrize("package", ["lightning.pytorch", "pytorch_lightning"])
def test_a_checkpoint_within_an_epoch_has_the_average(package, data, tmp_path):
    own = pytest.importorskip(package)

    class Plain(own.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = Module(None).network

        def training_step(self, batch, _):
            return cross_entropy(self.network(batch[0]), batch[1])

        def configure_optimizers(self):
            return cacute.CaCuSOAP(self.parameters())

    saver = own.callbacks.ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=13, save_top_k=-1)
    trainer = own.Trainer(max_steps=30, accelerator="cpu", logger=False, callbacks=[saver])
    trainer.fit(Plain(), DataLoader(TensorDataset(*data), 16))
    scored = Module(None)
    scored.load_state_dict(torch.load(tmp_path / "step=26.ckpt")["state_dict"])
    assert scored.loss(data) == average_of_plain_loop(cacute.CaCuSOAP, data, 26).loss(data)


def test_a_trainer_that_does_not_use_the_package_does_not_load_it():
    code = "import sys, lightning; lightning.Trainer(logger=False); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "cacute_lightning" in loaded and "cacute" not in loaded


class Validated(Module):
    def validation_step(self, batch, _):
        self.validated_at = flat(self)


@pytest.mark.usefixtures("no_warning_of_ours")
@pytest.mark.parametrize("is_named", [False, True])
def test_it_validates_saves_and_ends_with_the_average(averaged, is_named, data, tmp_path):
    named = [importlib.import_module("cacute.lightning").AveragedWeights()] if is_named else []
    loader = DataLoader(TensorDataset(*data), 16)

    def fit_with_callback(epochs, resume=None):
        module = Validated(averaged)
        quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
        saver = lightning.pytorch.callbacks.ModelCheckpoint(tmp_path / str(epochs), "last")
        trainer = lightning.Trainer(
            max_epochs=epochs, accelerator="cpu", callbacks=[saver, *named], **quiet
        )
        trainer.fit(module, loader, loader, ckpt_path=resume)
        return module

    plain = average_of_plain_loop(averaged, data, 40)
    whole = fit_with_callback(10)
    assert torch.equal(whole.validated_at, flat(plain)) and torch.equal(flat(whole), flat(plain))
    halfway = fit_with_callback(5)
    saved = torch.load(tmp_path / "5/last.ckpt")["state_dict"]
    torch.testing.assert_close(saved, halfway.state_dict(), rtol=0, atol=0)
    assert torch.equal(flat(fit_with_callback(10, tmp_path / "5/last.ckpt")), flat(plain))
