"""Pretrained models of which only adapters, or a few vectors, are trained."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import peft
import torch
from torch import Tensor, nn

from tasks import pretrained
from tasks.task import Task

_Adapt = Callable[[Any], nn.Module]


def pythia_with(adapt: _Adapt) -> Task:
    return replace(pretrained.continuation(adapt), scores_perplexity=True)


def _peft(config: Any) -> _Adapt:
    return lambda model: peft.get_peft_model(model, config)


def _only_biases(model: nn.Module) -> nn.Module:
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name.endswith("bias"))
    return model


def _pissa(modules: list[str], rank: int = 8) -> _Adapt:
    return _peft(
        peft.LoraConfig(r=rank, lora_alpha=rank, init_lora_weights="pissa", target_modules=modules)
    )


def pythia_biases() -> Task:
    return pythia_with(_only_biases)


def pythia_ia3() -> Task:
    return pythia_with(_peft(peft.IA3Config()))


def pythia_pissa() -> Task:
    return pythia_with(_pissa(["query_key_value", "dense_4h_to_h"]))


def pythia_wide_pissa() -> Task:
    """Its rank is half the width."""
    return pythia_with(_pissa(["query_key_value", "dense"], rank=64))


def pythia_norms() -> Task:
    modules = ["input_layernorm", "post_attention_layernorm", "final_layer_norm"]
    return pythia_with(_peft(peft.LNTuningConfig(target_modules=modules)))


def pythia_lokr() -> Task:
    return pythia_with(_peft(peft.LoKrConfig(target_modules=["query_key_value", "dense_h_to_4h"])))


class _Prompted(nn.Module):
    """Four trained vectors before the tokens of a frozen model."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model.requires_grad_(False)
        self.prompt = nn.Parameter(model.get_input_embeddings().weight[10:14].clone())

    def forward(self, tokens: Tensor) -> Any:
        prompts = self.prompt.expand(len(tokens), -1, -1)
        inputs = torch.cat([prompts, self.model.get_input_embeddings()(tokens)], 1)
        return self.model(inputs_embeds=inputs).logits[:, len(self.prompt) :]


def pythia_prompt() -> Task:
    return pythia_with(_Prompted)


def minilm_pissa() -> Task:
    return pretrained.topics(_pissa(["query", "value"]))


def minilm_ia3() -> Task:
    return pretrained.topics(_peft(peft.IA3Config()))


def minilm_biases() -> Task:
    return pretrained.topics(_only_biases)


def resnet_norms() -> Task:
    """The BatchNorm layers of a ResNet, and a new head."""
    task = pretrained.resnet()

    def make() -> nn.Module:
        model = task.make_model()
        for parameter in model.parameters():
            parameter.requires_grad_(parameter.dim() < 4)
        return model

    return replace(task, make_model=make)
