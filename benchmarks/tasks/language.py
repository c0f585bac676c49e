"""Models that predict the next character or word of a saying, from scratch."""

from collections.abc import Callable
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from tasks.data import character_windows, word_codes
from tasks.task import Task, task_on

_CODES = 128
_CONTEXT = 32


def next_token_loss(model: nn.Module, tokens: Tensor) -> Tensor:
    output = model(tokens[:, :-1])
    scores = getattr(output, "logits", output)
    return nn.functional.cross_entropy(scores.flatten(0, 1), tokens[:, 1:].flatten())


def characters(make: Callable[[], nn.Module], batch_size: int, steps: int) -> Task:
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
    return characters(lambda: transformers.GPT2LMHeadModel(config), 8, 500)


def llama() -> Task:
    config = transformers.LlamaConfig(
        vocab_size=_CODES,
        hidden_size=64,
        intermediate_size=128,
        num_hidden_layers=3,
        num_attention_heads=2,
        use_cache=False,
    )
    return characters(lambda: transformers.LlamaForCausalLM(config), 8, 400)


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
    return characters(_PostNormTransformer, 16, 300)


class _Recurrent(nn.Module):
    def __init__(self, core: nn.RNNBase) -> None:
        super().__init__()
        self.embedding = nn.Embedding(_CODES, core.input_size)
        self.core = core
        self.head = nn.Linear(core.hidden_size, _CODES)

    def forward(self, tokens: Tensor) -> Any:
        return self.head(self.core(self.embedding(tokens))[0])


def gru() -> Task:
    return characters(lambda: _Recurrent(nn.GRU(24, 96, batch_first=True)), 16, 350)


def lstm() -> Task:
    return characters(lambda: _Recurrent(nn.LSTM(32, 64, 2, batch_first=True)), 16, 600)


def _sizes(width: int, layers: int, vocabulary: int = _CODES) -> dict[str, Any]:
    return {
        "vocab_size": vocabulary,
        "hidden_size": width,
        "intermediate_size": 3 * width,
        "num_hidden_layers": layers,
        "num_attention_heads": 2,
        "bos_token_id": 0,
        "eos_token_id": 0,
        "use_cache": False,
    }


def neox() -> Task:
    config = transformers.GPTNeoXConfig(**_sizes(96, 2))
    return characters(lambda: transformers.GPTNeoXForCausalLM(config), 8, 500)


def batched_llama() -> Task:
    """1,024 tokens a batch."""
    config = transformers.LlamaConfig(**_sizes(96, 2))
    return characters(lambda: transformers.LlamaForCausalLM(config), 32, 250)


def long_qwen() -> Task:
    """Ten times as many steps as `llama`."""
    config = transformers.Qwen3Config(**_sizes(32, 1), num_key_value_heads=2, head_dim=16)
    return characters(lambda: transformers.Qwen3ForCausalLM(config), 4, 4000)


def _words(make: Callable[[], nn.Module], vocabulary: int) -> Task:
    windows = (word_codes(vocabulary).unfold(0, 17, 16),)
    return task_on(windows, make, next_token_loss, batch_size=12, steps=500, held_out=200)


def word_llama() -> Task:
    """A table and a head over 6,000 words."""
    config = transformers.LlamaConfig(**_sizes(48, 1, 6000))
    return _words(lambda: transformers.LlamaForCausalLM(config), 6000)


def word_opt() -> Task:
    """One table of 5,000 words is the head too."""
    config = transformers.OPTConfig(
        **_sizes(64, 1, 5000), ffn_dim=128, dropout=0.0, max_position_embeddings=16
    )
    return _words(lambda: transformers.OPTForCausalLM(config), 5000)


class _DilatedConvolutions(nn.Module):
    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.embedding = nn.Embedding(_CODES, width)
        self.layers = nn.ModuleList(nn.Conv1d(width, width, 2, dilation=2**i) for i in range(3))
        self.head = nn.Linear(width, _CODES)

    def forward(self, tokens: Tensor) -> Any:
        hidden = self.embedding(tokens).mT
        for i, layer in enumerate(self.layers):
            hidden = hidden + layer(nn.functional.pad(hidden, (2**i, 0))).relu()
        return self.head(hidden.mT)


def dilated_text() -> Task:
    """4,096 tokens a batch."""
    return characters(_DilatedConvolutions, 128, 250)
