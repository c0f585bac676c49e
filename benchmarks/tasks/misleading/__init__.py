"""Starts whose weights give a wrong idea of the step size, in two halves.

The halves were fixed before any run. Constants may be picked on the first only.
"""

from collections.abc import Callable

from tasks.misleading import adapters, packed, starts, units, warm
from tasks.task import Task

TUNING: dict[str, Callable[[], Task]] = {
    "pythia-biases": adapters.pythia_biases,
    "pythia-ia3": adapters.pythia_ia3,
    "minilm-pissa": adapters.minilm_pissa,
    "pythia-prompt": adapters.pythia_prompt,
    "resnet-norms": adapters.resnet_norms,
    "flat-pythia": packed.flat_pythia,
    "flat-mlp": packed.flat_mlp,
    "trained-experts": packed.trained_experts,
    "faint-table": starts.faint_table,
    "faint-gates": starts.faint_gates,
    "faint-mlp": starts.faint_mlp,
    "low-rank-mlp": starts.low_rank_mlp,
    "loud-mlp": starts.loud_mlp,
    "warm-mlp": warm.mlp,
    "warm-gpt": warm.gpt,
    "decay-curve": units.decay_curve,
    "shifted-splats": units.shifted_splats,
}
HELD_OUT: dict[str, Callable[[], Task]] = {
    "pythia-pissa": adapters.pythia_pissa,
    "pythia-norms": adapters.pythia_norms,
    "pythia-lokr": adapters.pythia_lokr,
    "minilm-ia3": adapters.minilm_ia3,
    "minilm-biases": adapters.minilm_biases,
    "reloaded-pythia": warm.reloaded_pythia,
    "flat-minilm": packed.flat_minilm,
    "flat-llama": packed.flat_llama,
    "new-experts": packed.new_experts,
    "hash-grid": starts.hash_grid,
    "mirrored-mlp": starts.mirrored_mlp,
    "identity-mlp": starts.identity_mlp,
    "constant-factors": starts.constant_factors,
    "warm-cnn": warm.cnn,
    "warm-autoencoder": warm.autoencoder,
    "spring": units.spring,
    "beacons": units.beacons,
}
IN_UNITS = ["decay-curve", "shifted-splats", "spring", "beacons"]
