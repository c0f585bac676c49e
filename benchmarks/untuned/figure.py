"""One plot of the main contenders on every held-out task."""

from pathlib import Path

from matplotlib import pyplot, ticker
from tasks import HELD_OUT

from untuned.runs import Results
from untuned.scores import ratio
from untuned.tables import TITLES

_LEAST, _MOST = 0.7, 1.2
_MARKERS = {"cacusoap": ("o", "C0", 60), "averaged": ("s", "C9", 25), "muon": ("D", "C1", 25)}


def draw(results: Results, path: Path) -> None:
    figure, axis = pyplot.subplots(figsize=(7.5, 5), layout="constrained")
    for place, (name, (marker, colour, size)) in enumerate(_MARKERS.items()):
        ratios = [min(max(ratio(results, task, name), _LEAST), _MOST) for task in HELD_OUT]
        heights = [row + 0.22 * (place - 1) for row in range(len(HELD_OUT))]
        axis.scatter(ratios, heights, size, colour, marker=marker, label=TITLES[name])
    for row in range(0, len(HELD_OUT), 2):
        axis.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    axis.axvline(1, color="black", linewidth=0.8, zorder=0)
    axis.set(xscale="log", xlabel="held-out loss over that of the best AdamW in a sweep")
    inner = [0.8, 0.9, 1, 1.1]
    axis.set_xticks([_LEAST, *inner, _MOST], [f"≤{_LEAST}", *map(str, inner), f"≥{_MOST}"])
    axis.xaxis.set_minor_locator(ticker.NullLocator())
    axis.set_yticks(range(len(HELD_OUT)), HELD_OUT)
    axis.set_ylim(len(HELD_OUT) - 0.5, -0.5)
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=100)
