"""Fine-tuning of pretrained models, which are downloaded from Hugging Face."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import peft
import timm
import torch
import transformers
from sklearn.datasets import load_digits
from torch import Tensor, nn

from tasks.data import all_sayings, fashion, sayings
from tasks.language import next_token_loss
from tasks.task import Task, cross_entropy, task_on

_MINILM = "sentence-transformers/all-MiniLM-L6-v2"
_PYTHIA = "EleutherAI/pythia-14m"
_TOPICS = ["computers", "law", "love", "politics", "science", "startrek"]


class _Classifier(nn.Module):
    """A new head on the mean of an encoder's outputs."""

    def __init__(self, encoder: Any, classes: int) -> None:
        super().__init__()
        self.encoder = encoder
        self.head = nn.Linear(encoder.config.hidden_size, classes)

    def forward(self, inputs: Tensor) -> Any:
        return self.head(self.encoder(inputs).last_hidden_state.mean(1))


def with_lora(model: Any, modules: list[str]) -> Any:
    return peft.get_peft_model(model, peft.LoraConfig(r=8, lora_alpha=16, target_modules=modules))


def topics(
    adapt: Callable[[Any], nn.Module], name: str = _MINILM, chosen: Sequence[str] = _TOPICS
) -> Task:
    """The topic of a saying, from its first 16 tokens."""
    texts = [text for topic in chosen for text in sayings()[topic]]
    labels = [label for label, topic in enumerate(chosen) for _ in sayings()[topic]]
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    tokens = tokenizer(texts, max_length=16, truncation=True, padding=True, return_tensors="pt")
    is_full = tokens.attention_mask.all(1)
    data = tokens.input_ids[is_full], torch.tensor(labels)[is_full]
    encoder = transformers.AutoModel.from_pretrained(name)

    def make() -> nn.Module:
        return _Classifier(adapt(copy.deepcopy(encoder)), len(chosen))

    return task_on(data, make, cross_entropy, batch_size=8, steps=100, held_out=400)


def minilm() -> Task:
    return topics(lambda encoder: encoder)


def minilm_lora() -> Task:
    return topics(lambda encoder: with_lora(encoder, ["query", "value"]))


@cache
def pythia_on(text: str) -> tuple[Any, Tensor]:
    """The model's vocabulary is cut to the tokens of these windows, for speed."""
    tokens = transformers.AutoTokenizer.from_pretrained(_PYTHIA)(text[:200_000]).input_ids
    used, windows = torch.tensor(tokens).unfold(0, 25, 25).unique(return_inverse=True)
    model: Any = transformers.AutoModelForCausalLM.from_pretrained(_PYTHIA, dtype=torch.float32)
    for table in (model.get_input_embeddings(), model.get_output_embeddings()):
        table.weight = nn.Parameter(table.weight.detach()[used])
    return model, windows


def continuation(adapt: Callable[[Any], nn.Module], text: str | None = None) -> Task:
    model, windows = pythia_on(text or all_sayings())

    def make() -> nn.Module:
        return adapt(copy.deepcopy(model))

    return task_on((windows,), make, next_token_loss, batch_size=8, steps=100, held_out=150)


def pythia() -> Task:
    return continuation(lambda model: model)


def pythia_lora() -> Task:
    return continuation(lambda model: with_lora(model, ["query_key_value", "dense_4h_to_h"]))


def short_pythia() -> Task:
    return replace(pythia(), steps=50, scores_perplexity=True)


def short_minilm() -> Task:
    return replace(minilm(), steps=30)


def pythia_on_licences() -> Task:
    names = ["Apache-2.0", "Artistic", "CC0-1.0", "GFDL-1.3", "GPL-3", "LGPL-2.1", "MPL-2.0"]
    text = " ".join(Path("/usr/share/common-licenses", name).read_text() for name in names)
    task = continuation(lambda model: model, " ".join(text.split()))
    return replace(task, steps=60, scores_perplexity=True)


def e5_lora() -> Task:
    """The first four layers, for speed."""

    def adapt(encoder: Any) -> Any:
        encoder.encoder.layer = encoder.encoder.layer[:4]
        return with_lora(encoder, ["key", "intermediate.dense"])

    task = topics(
        adapt,
        "intfloat/e5-small-v2",
        ["art", "drugs", "food", "linux", "literature", "sports", "work"],
    )
    return replace(task, steps=80)


def _in_colour(model: nn.Module, pictures: Tensor, labels: Tensor) -> Tensor:
    return cross_entropy(model, (pictures.expand(-1, 3, -1, -1) - 0.45) / 0.225, labels)


def dinov2() -> Task:
    encoder = transformers.AutoModel.from_pretrained("facebook/dinov2-small")

    def make() -> nn.Module:
        return _Classifier(copy.deepcopy(encoder), 10)

    return task_on(fashion(), make, _in_colour, batch_size=8, steps=100, held_out=500)


def _resnet_with_new_head(name: str, stages: int = 4) -> Callable[[], nn.Module]:
    network: Any = timm.create_model(name, pretrained=True, num_classes=0)
    for stage in range(stages, 4):
        setattr(network, f"layer{stage + 1}", nn.Identity())
    width = network.feature_info[stages]["num_chs"]
    return lambda: nn.Sequential(copy.deepcopy(network), nn.Linear(width, 10))


def resnet() -> Task:
    make = _resnet_with_new_head("resnet18.a1_in1k")
    return task_on(fashion(), make, _in_colour, batch_size=16, steps=100, held_out=1000)


def resnet50_on_digits() -> Task:
    """The first two stages of the network, on scikit-learn's handwritten digits."""
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    pictures = pixels.float().view(-1, 1, 8, 8) / 16
    noise = torch.randn(pictures.shape, generator=torch.Generator().manual_seed(0))
    data = nn.functional.interpolate(pictures + noise / 3, 24, mode="bilinear"), labels
    make = _resnet_with_new_head("resnet50.a1_in1k", stages=2)
    return task_on(data, make, _in_colour, batch_size=12, steps=100, held_out=500)
