"""Runs the comparisons of docs/performance.md. `benchmarks/run` builds what this needs."""

import argparse
from collections.abc import Callable
from pathlib import Path

import costs
import full_batch
import linear_solvers
import loop_cost
import mini_batch
from harness import Harness

COMPARISONS: dict[str, Callable[[Harness], None]] = {
    "lbfgs": full_batch.against_libtorch,
    "lbfgs-python": full_batch.against_python_peers,
    "physics": full_batch.physics_informed,
    "linear": linear_solvers.compare,
    "adam": mini_batch.against_tuned_adam,
    "adam-stability": mini_batch.stability,
    "loop": loop_cost.against_fused_adamw,
    "loop-scaling": loop_cost.growth,
    "steps": costs.steps,
    "reader": costs.reader,
    "scaling": costs.scaling,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", type=Path, default=Path("build"))
    parser.add_argument("--data-dir", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("comparisons", nargs="*", help=f"default: all of {', '.join(COMPARISONS)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.comparisons) - COMPARISONS.keys():
        parser.error(f"unknown comparison {unknown.pop()}; choose from {', '.join(COMPARISONS)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    harness = Harness(arguments.build, arguments.data_dir, arguments.out)
    for name in arguments.comparisons or COMPARISONS:
        COMPARISONS[name](harness)


if __name__ == "__main__":
    main()
