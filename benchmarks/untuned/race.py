"""A language model's held-out loss against steps and seconds. The contenders take turns."""

import time
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from harness import Harness, using_threads
from matplotlib import pyplot
from tasks import RACE, load_task

from untuned.contenders import CONTENDERS
from untuned.runs import Results
from untuned.sweep import best_of
from untuned.training import Run

TITLES = {
    "race-adamw": "AdamW, swept and scheduled",
    "race-muon": "Muon, swept and scheduled",
    "averaged": "CaCuAdamW with averaging",
    "cacusoap": "CaCuSOAP",
}
_STEPS_A_TURN = 15


class _Point(NamedTuple):
    steps: float
    seconds: float
    """Without the time that scoring takes."""
    loss: float


def _first_at(curve: list[_Point], loss: float) -> _Point | None:
    """Between the two points that lie around it."""
    for before, after in pairwise(curve):
        if after.loss <= loss:
            share = (before.loss - loss) / (before.loss - after.loss)
            return _Point(*(a + share * (b - a) for a, b in zip(before, after, strict=True)))
    return None


def _curves_of(runs: dict[str, Run]) -> dict[str, list[_Point]]:
    curves = {name: [_Point(0, 0, run.held_out_loss())] for name, run in runs.items()}
    while any(run.steps_taken < run.steps for run in runs.values()):
        for name, run in runs.items():
            began = time.perf_counter()
            if not run.advance(min(_STEPS_A_TURN, run.steps - run.steps_taken)):
                raise RuntimeError(f"{name} diverged")
            seconds = curves[name][-1].seconds + time.perf_counter() - began
            curves[name].append(_Point(run.steps_taken, seconds, run.held_out_loss()))
    return curves


def _draw(curves: dict[str, list[_Point]], path: Path) -> None:
    figure, axis = pyplot.subplots(figsize=(7.5, 4), layout="constrained")
    for (name, curve), colour in zip(curves.items(), ["0.4", "C1", "C9", "C0"], strict=True):
        _, seconds, losses = zip(*curve, strict=True)
        axis.plot(
            seconds, losses, colour, label=TITLES[name], lw=2.5 if name == "cacusoap" else 1.5
        )
    ends = [curve[-1].loss for curve in curves.values()]
    axis.axhline(curves["race-adamw"][-1].loss, color="0.4", linestyle=":", linewidth=1)
    axis.set(xlabel="seconds on one CPU thread", ylabel="held-out loss", xlim=0)
    axis.set(ylim=(min(ends) - 0.05, max(ends) + 0.8), title="A Llama of 2.7 million parameters")
    axis.legend()
    figure.savefig(path, dpi=100)


@using_threads(1)
def run(harness: Harness, peers: Results) -> None:
    task = load_task(RACE, harness.data_dir)
    rates = {name: CONTENDERS[name].rate or best_of(peers[RACE, name])[1] for name in TITLES}
    curves = _curves_of({name: Run(task, CONTENDERS[name], rates[name], 0) for name in TITLES})
    goal = curves["race-adamw"][-1]
    rows = []
    for name, curve in curves.items():
        there = _first_at(curve, goal.loss)
        shares = (there.steps / goal.steps, there.seconds / goal.seconds) if there else None
        rows.append(
            [TITLES[name], f"{rates[name]:g}", f"{curve[-1].loss:.3f}", f"{curve[-1].seconds:.0f}"]
            + ([f"{share:.2f}" for share in shares] if shares else ["never"] * 2)
        )
    titles = [
        "Optimizer",
        "Rate",
        "Final loss",
        "Seconds",
        "Steps to AdamW's",
        "Seconds to AdamW's",
    ]
    harness.report("race", titles, rows)
    _draw(curves, harness.out / "race.png")
