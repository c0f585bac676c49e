"""Runs the comparisons of docs/performance.md. `benchmarks/run` builds what this needs."""

import argparse
from collections.abc import Callable
from pathlib import Path

import costs
import full_batch
import handover
import linear_solvers
import loop_cost
import soap_on_64_ranks
import soap_scaling
import sparse_tables
import transformer_cost
import wrapper_cost
from fits import (
    batches,
    bundle,
    curves,
    cutest,
    cutest_residuals,
    everyday,
    nist,
    nist_residuals,
    physics,
    scipy_suite,
)
from harness import Harness
from untuned import comparisons as untuned
from untuned import equal_seconds, moving_targets

COMPARISONS: dict[str, Callable[[Harness], None]] = {
    "lbfgs": full_batch.against_libtorch,
    "lbfgs-python": full_batch.against_python_peers,
    "physics": physics.compare,
    "nist": nist.compare,
    "cutest": cutest.unconstrained,
    "cutest-bounds": cutest.bounded,
    "nist-least-squares": nist_residuals.compare,
    "cutest-least-squares": cutest_residuals.compare,
    "everyday": everyday.compare,
    "small-fits": everyday.small_fits,
    "scipy-suite": scipy_suite.compare,
    "batches": batches.compare,
    "curve-batches": curves.speed,
    "coverage": curves.coverage,
    "physics-least-squares": physics.least_squares,
    "bundle": bundle.compare,
    "linear": linear_solvers.compare,
    "held-out": untuned.held_out,
    "tuning": untuned.tuning,
    "misleading": untuned.from_misleading_starts,
    "moving-targets": moving_targets.compare,
    "disturbed": untuned.when_disturbed,
    "equal-seconds": equal_seconds.compare,
    "soap-scaling": soap_scaling.growth,
    "soap-on-64-ranks": soap_on_64_ranks.estimate,
    "transformer": transformer_cost.against_fused_adamw,
    "handover": handover.compare,
    "sparse": sparse_tables.against_sparse_adam,
    "loop": loop_cost.against_fused_adamw,
    "loop-scaling": loop_cost.growth,
    "tiny": loop_cost.tiny_tensors,
    "launches": loop_cost.launches,
    "wrappers": wrapper_cost.against_fused_adamw,
    "steps": costs.steps,
    "reader": costs.reader,
    "scaling": costs.scaling,
}
# These run only by name.
CHORES: dict[str, Callable[[Harness], None]] = {
    "sgd-tuning": untuned.try_sgd,
    "handover-tuning": handover.try_rule,
    "cutest-tuning": cutest_residuals.try_rule,
    "everyday-tuning": everyday.try_rule,
    "physics-tuning": physics.try_least_squares,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", type=Path, default=Path("build"))
    parser.add_argument("--data-dir", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("comparisons", nargs="*", help=f"default: all of {', '.join(COMPARISONS)}")
    arguments = parser.parse_args()
    known = COMPARISONS | CHORES
    if unknown := set(arguments.comparisons) - known.keys():
        parser.error(f"unknown comparison {unknown.pop()}; choose from {', '.join(known)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    harness = Harness(arguments.build, arguments.data_dir, arguments.out)
    for name in arguments.comparisons or COMPARISONS:
        known[name](harness)


if __name__ == "__main__":
    main()
