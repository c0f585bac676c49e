"""Models that predict the next character of a saying, from scratch."""

from collections.abc import Callable
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from tasks.data import character_windows
from tasks.task import Task, task_on

_CODES = 128
_CONTEXT = 32


def next_token_loss(model: nn.Module, tokens: Tensor) -> Tensor:
    output = model(tokens[:, :-1])
    scores = getattr(output, "logits", output)
    return nn.functional.cross_entropy(scores.flatten(0, 1), tokens[:, 1:].flatten())


def _characters(make: Callable[[], nn.Module], batch_size: int, steps: int) -> Task:
    windows = (character_windows(_CONTEXT + 1),)
    return task_on(windows, make, next_token_loss, batch_size=batch_size, steps=steps, held_out=500)


def gpt() -> Task:
    config = transformers.GPT2Config(
        vocab_size=_CODES,
        n_positions=_CONTEXT,
        n_embd=48,
        n_layer=2,
        n_head=2,
        resid_pdrop=0.0,
        embd_pdrop=0.0,
        attn_pdrop=0.0,
        bos_token_id=0,
        eos_token_id=0,
        use_cache=False,
    )
    return _characters(lambda: transformers.GPT2LMHeadModel(config), 8, 500)


def llama() -> Task:
    config = transformers.LlamaConfig(
        vocab_size=_CODES,
        hidden_size=64,
        intermediate_size=128,
        num_hidden_layers=3,
        num_attention_heads=2,
        use_cache=False,
    )
    return _characters(lambda: transformers.LlamaForCausalLM(config), 8, 400)


def large_llama() -> Task:
    """2.7 million parameters and 2,048 tokens a batch. It sees no text twice."""
    config = transformers.LlamaConfig(
        vocab_size=_CODES,
        hidden_size=256,
        intermediate_size=512,
        num_hidden_layers=4,
        num_attention_heads=4,
        use_cache=False,
    )
    return task_on(
        (character_windows(65),),
        lambda: transformers.LlamaForCausalLM(config),
        next_token_loss,
        batch_size=32,
        steps=300,
        held_out=256,
    )


class _PostNormTransformer(nn.Module):
    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.embedding = nn.Embedding(_CODES, width)
        self.position = nn.Parameter(torch.randn(_CONTEXT, width))
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 2 * width, 0, batch_first=True) for _ in range(2)
        )
        self.head = nn.Linear(width, _CODES)
        self.mask = nn.Transformer.generate_square_subsequent_mask(_CONTEXT)

    def forward(self, tokens: Tensor) -> Any:
        hidden = self.embedding(tokens) + self.position
        for layer in self.layers:
            hidden = layer(hidden, self.mask, is_causal=True)
        return self.head(hidden)


def post_norm_transformer() -> Task:
    return _characters(_PostNormTransformer, 16, 300)


class _Recurrent(nn.Module):
    def __init__(self, core: nn.RNNBase) -> None:
        super().__init__()
        self.embedding = nn.Embedding(_CODES, core.input_size)
        self.core = core
        self.head = nn.Linear(core.hidden_size, _CODES)

    def forward(self, tokens: Tensor) -> Any:
        return self.head(self.core(self.embedding(tokens))[0])


def gru() -> Task:
    return _characters(lambda: _Recurrent(nn.GRU(24, 96, batch_first=True)), 16, 350)


def lstm() -> Task:
    return _characters(lambda: _Recurrent(nn.LSTM(32, 64, 2, batch_first=True)), 16, 600)
