"""One plot of every contender on every task."""

from pathlib import Path

from matplotlib import pyplot, ticker
from tasks import HELD_OUT, TUNING

from untuned.runs import Results
from untuned.scores import ratio
from untuned.tables import TITLES

_LEAST, _MOST = 0.8, 2.0
_MARKERS = {
    "ordinary": ("o", "C0", 55),
    "prodigy": ("s", "C1", 18),
    "prodigy-safeguarded": ("P", "C3", 22),
    "schedule-free": ("^", "C2", 18),
    "schedule-free-swept": ("v", "darkgreen", 18),
    "cacusgd": ("D", "C4", 14),
    "sgd": ("x", "gray", 18),
}


def draw(results: Results, path: Path) -> None:
    figure, axes = pyplot.subplots(1, 2, figsize=(11, 5.2), layout="constrained")
    halves = {"Held-out tasks": HELD_OUT, "Tasks that the rule was tuned on": TUNING}
    for axis, (title, tasks) in zip(axes, halves.items(), strict=True):
        for place, (name, (marker, colour, size)) in enumerate(_MARKERS.items()):
            ratios = [min(max(ratio(results, task, name), _LEAST), _MOST) for task in tasks]
            heights = [row + 0.1 * (place - 2) for row in range(len(tasks))]
            axis.scatter(ratios, heights, size, colour, marker=marker, label=TITLES[name])
        for row in range(0, len(tasks), 2):
            axis.axhspan(row - 0.4, row + 0.6, color="0.95", zorder=0)
        axis.axvline(1, color="black", linewidth=0.8, zorder=0)
        axis.set(title=title, xscale="log", xlabel="held-out loss over the best AdamW's")
        axis.set_xticks([_LEAST, 1, 1.2, 1.5, _MOST], [f"≤{_LEAST}", 1, 1.2, 1.5, f"≥{_MOST:g}"])
        axis.xaxis.set_minor_locator(ticker.NullLocator())
        axis.set_yticks(range(len(tasks)), tasks)
        axis.set_ylim(len(tasks) - 0.4, -0.4)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=90)
