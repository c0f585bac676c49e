"""Runs one of the benchmarks of `scripts/gpu`, and prints its table."""

import argparse
from collections.abc import Callable
from functools import partial

import torch

from gpu import fits, models, training

BENCHMARKS: dict[str, Callable[[torch.device], None]] = {
    "gpt2": partial(training.compare, models.gpt2),
    "resnet": partial(training.compare, models.resnet),
    "fits": fits.time_batches,
    "curves": fits.time_curves,
    "profile": partial(training.profile, models.gpt2),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("benchmark", choices=BENCHMARKS)
    arguments = parser.parse_args()
    BENCHMARKS[arguments.benchmark](arguments.device)


if __name__ == "__main__":
    main()
