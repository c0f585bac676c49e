"""The optimizers inside the tools that people really use, with no adapter code."""

import copy
from contextlib import nullcontext

import cacute
import pytest
import torch
from conftest import network
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.checkpoint import checkpoint


def losses(model, forward, data, steps=5):
    optimizer = cacute.CaCuAdGD(model.parameters())
    return [
        optimizer.step(lambda: cross_entropy(forward(data[0]), data[1])).item()
        for _ in range(steps)
    ]


@pytest.mark.parametrize(
    "method", [cacute.CaCuLBFGS, cacute.CaCuAdam, cacute.CaCuAdamW, cacute.CaCuAdGD]
)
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


@pytest.mark.parametrize("method", [cacute.CaCuLBFGS, cacute.CaCuAdamW, cacute.CaCuAdGD])
def test_reentrant_checkpointing_may_begin_after_the_first_step(method, data):
    model = network()
    optimizer = method(model.parameters())
    optimizer.step(lambda: cross_entropy(model(data[0]), data[1]))
    expected = torch.autograd.grad(cross_entropy(model(data[0]), data[1]), model[2].weight)[0]
    optimizer.step(
        lambda: cross_entropy(checkpoint(model[1:], model[0](data[0]), use_reentrant=True), data[1])
    )
    assert torch.allclose(model[2].weight.grad, expected)


@pytest.mark.parametrize("method", [cacute.CaCuAdamW, cacute.CaCuSGD, cacute.CaCuAdGD])
def test_reformer_layers_get_their_gradients(method):
    transformers = pytest.importorskip("transformers")
    config = transformers.ReformerConfig(
        vocab_size=16,
        hidden_size=8,
        attention_head_size=4,
        num_attention_heads=2,
        feed_forward_size=8,
        attn_layers=["local", "local"],
        local_attn_chunk_length=4,
        axial_pos_embds=False,
        hidden_dropout_prob=0.0,
        local_attention_probs_dropout_prob=0.0,
        is_decoder=True,
    )
    model = transformers.ReformerModelWithLMHead(config)
    tokens = torch.randint(16, (2, 8))
    twin = copy.deepcopy(model)
    twin(tokens, labels=tokens).loss.backward()
    optimizer = method(model.parameters())
    falls_back = pytest.warns(UserWarning, match="no second derivative")
    with nullcontext() if method is cacute.CaCuAdamW else falls_back:
        optimizer.step(lambda: model(tokens, labels=tokens).loss)
    for ours, theirs in zip(model.reformer.parameters(), twin.reformer.parameters(), strict=True):
        assert torch.allclose(ours.grad, theirs.grad, atol=1e-7)


@pytest.mark.parametrize("method", [cacute.CaCuLBFGS, cacute.CaCuAdam, cacute.CaCuAdGD])
def test_bfloat16_autocast(method, data):
    model = network()
    optimizer = method(model.parameters())
    with torch.autocast("cpu", torch.bfloat16):
        seen = [optimizer.step(lambda: cross_entropy(model(data[0]), data[1])) for _ in range(150)]
    assert seen[-1] < seen[0] / 2


def test_grad_scaler_is_refused_with_the_reason(data):
    model = network()
    optimizer = cacute.CaCuSGD(model.parameters())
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
