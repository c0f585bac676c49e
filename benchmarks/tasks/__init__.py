"""The mini-batch tasks, in two halves. Constants may be picked on the first half only."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from tasks import (
    disturbed,
    generative,
    images,
    language,
    misleading,
    pretrained,
    regression,
    tables,
)
from tasks.task import Task

_Loaders = dict[str, Callable[[], Task]]


def _halves(data_dir: Path) -> tuple[_Loaders, _Loaders]:
    tuning: _Loaders = {
        "minilm": pretrained.minilm,
        "pythia": pretrained.pythia,
        "minilm-lora": pretrained.minilm_lora,
        "gpt": language.gpt,
        "gru": language.gru,
        "mlp": images.mlp,
        "deep-mlp": images.deep_mlp,
        "wide-mlp": images.wide_mlp,
        "small-batches": images.small_batches,
        "batch-norm-cnn": images.batch_norm_cnn,
        "factorisation": tables.factorisation,
        "news20": partial(tables.news20, data_dir),
        "large-targets": regression.large_targets,
        "contrastive": regression.contrastive,
        "autoencoder": generative.autoencoder,
    }
    held_out: _Loaders = {
        "dinov2": pretrained.dinov2,
        "resnet": pretrained.resnet,
        "pythia-lora": pretrained.pythia_lora,
        "llama": language.llama,
        "post-norm": language.post_norm_transformer,
        "lstm": language.lstm,
        "deep-residual": images.deep_residual,
        "large-batches": images.large_batches,
        "plain-cnn": images.plain_cnn,
        "word-vectors": tables.word_vectors,
        "softmax": tables.softmax_from_zero,
        "raw-units": regression.raw_units,
        "worst-error": regression.worst_error,
        "vae": generative.variational_autoencoder,
        "diffusion": generative.diffusion,
    }
    return tuning, held_out


TUNING, HELD_OUT = map(list, _halves(Path()))
RACE = "large-llama"
"""It is held out too, and takes minutes."""


@cache
def load_task(name: str, data_dir: Path) -> Task:
    tuning, held_out = _halves(data_dir)
    race: _Loaders = {RACE: language.large_llama}
    others = misleading.TUNING | misleading.HELD_OUT | disturbed.TUNING | disturbed.HELD_OUT
    return (tuning | held_out | race | others)[name]()
