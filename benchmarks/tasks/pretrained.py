"""Fine-tuning of pretrained models, which are downloaded from Hugging Face."""

import copy
from collections.abc import Callable
from functools import cache
from typing import Any

import peft
import timm
import torch
import transformers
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


def _with_lora(model: Any, modules: list[str]) -> Any:
    return peft.get_peft_model(model, peft.LoraConfig(r=8, lora_alpha=16, target_modules=modules))


def topics(adapt: Callable[[Any], nn.Module]) -> Task:
    """The topic of a saying, from its first 16 tokens."""
    texts = [text for topic in _TOPICS for text in sayings()[topic]]
    labels = [label for label, topic in enumerate(_TOPICS) for _ in sayings()[topic]]
    tokenizer = transformers.AutoTokenizer.from_pretrained(_MINILM)
    tokens = tokenizer(texts, max_length=16, truncation=True, padding=True, return_tensors="pt")
    is_full = tokens.attention_mask.all(1)
    data = tokens.input_ids[is_full], torch.tensor(labels)[is_full]
    encoder = transformers.AutoModel.from_pretrained(_MINILM)

    def make() -> nn.Module:
        return _Classifier(adapt(copy.deepcopy(encoder)), len(_TOPICS))

    return task_on(data, make, cross_entropy, batch_size=8, steps=100, held_out=400)


def minilm() -> Task:
    return topics(lambda encoder: encoder)


def minilm_lora() -> Task:
    return topics(lambda encoder: _with_lora(encoder, ["query", "value"]))


@cache
def _pythia_on_sayings() -> tuple[Any, Tensor]:
    """The model's vocabulary is cut to the tokens of these windows, for speed."""
    tokens = transformers.AutoTokenizer.from_pretrained(_PYTHIA)(all_sayings()[:200_000]).input_ids
    used, windows = torch.tensor(tokens).unfold(0, 25, 25).unique(return_inverse=True)
    model: Any = transformers.AutoModelForCausalLM.from_pretrained(_PYTHIA, dtype=torch.float32)
    for table in (model.get_input_embeddings(), model.get_output_embeddings()):
        table.weight = nn.Parameter(table.weight.detach()[used])
    return model, windows


def continuation(adapt: Callable[[Any], nn.Module]) -> Task:
    model, windows = _pythia_on_sayings()

    def make() -> nn.Module:
        return adapt(copy.deepcopy(model))

    return task_on((windows,), make, next_token_loss, batch_size=8, steps=100, held_out=150)


def pythia() -> Task:
    return continuation(lambda model: model)


def pythia_lora() -> Task:
    return continuation(lambda model: _with_lora(model, ["query_key_value", "dense_4h_to_h"]))


def _in_colour(model: nn.Module, pictures: Tensor, labels: Tensor) -> Tensor:
    return cross_entropy(model, (pictures.expand(-1, 3, -1, -1) - 0.45) / 0.225, labels)


def dinov2() -> Task:
    encoder = transformers.AutoModel.from_pretrained("facebook/dinov2-small")

    def make() -> nn.Module:
        return _Classifier(copy.deepcopy(encoder), 10)

    return task_on(fashion(), make, _in_colour, batch_size=8, steps=100, held_out=500)


def resnet() -> Task:
    network = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0)

    def make() -> nn.Module:
        return nn.Sequential(copy.deepcopy(network), nn.Linear(512, 10))

    return task_on(fashion(), make, _in_colour, batch_size=16, steps=100, held_out=1000)
