"""The mini-batch tasks, in two halves. Constants may be picked on the first half only."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from tasks import (
    disturbed,
    exact,
    generative,
    images,
    language,
    misleading,
    pretrained,
    regression,
    tables,
    tabular,
)
from tasks.misleading import starts, warm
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
        "fourier-operator": exact.fourier_operator,
        "graph": exact.graph_network,
        "long-regression": exact.long_regression,
        "forecaster": exact.forecaster,
        "variational": exact.variational_inference,
        "word-llama": language.word_llama,
        "batched-llama": language.batched_llama,
        "few-pictures": tabular.few_pictures,
        "few-pictures-to-end": tabular.few_pictures_to_end,
        "short-pythia": pretrained.short_pythia,
        "short-minilm": pretrained.short_minilm,
    }
    held_out: _Loaders = {
        "neox": language.neox,
        "word-opt": language.word_opt,
        "long-qwen": language.long_qwen,
        "dilated-text": language.dilated_text,
        "vit": images.vision_transformer,
        "separable-cnn": images.separable_cnn,
        "covertype": partial(tabular.covertype, data_dir),
        "small-census": partial(tabular.small_census, data_dir),
        "flow": generative.normalising_flow,
        "deep-operator": exact.deep_operator,
        "robot-arm": exact.robot_arm,
        "pythia-licences": pretrained.pythia_on_licences,
        "e5-lora": pretrained.e5_lora,
        "resnet50-digits": pretrained.resnet50_on_digits,
        "feature-planes": starts.feature_planes,
        "warm-vit": warm.vision_transformer,
    }
    return tuning, held_out


TUNING, HELD_OUT = map(list, _halves(Path()))
LANGUAGE_MODELS = ["neox", "word-opt", "long-qwen", "dilated-text"]
"""The held-out ones that start from scratch."""


@cache
def load_task(name: str, data_dir: Path) -> Task:
    tuning, held_out = _halves(data_dir)
    return (tuning | held_out | misleading.TASKS | disturbed.TASKS)[name]()
