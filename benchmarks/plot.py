"""Draws the gap against steps and against time, for what `cacute bench` wrote into a folder."""

import argparse
import csv
import math
from pathlib import Path
from typing import Any

from matplotlib import pyplot

LEAST_GAP = 1e-10


def _read(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def _style(method: str, methods: list[str]) -> dict[str, Any]:
    """Baselines are dashed. In the stochastic sweep, the colour is that of H."""
    families = list(dict.fromkeys(_family(name) for name in methods))
    # Polyak's loss jumps about, and would hide the other lines.
    faint = {"alpha": 0.3, "zorder": 1} if method == "polyak" else {}
    return faint | {
        "color": f"C{families.index(_family(method))}",
        "linestyle": "-" if "cacu" in method else "--",
    }


def _family(method: str) -> str:
    return "-".join(part for part in method.split("-") if not part.startswith("L"))


def _panel(run: dict[str, str]) -> str:
    """A problem, and in the stochastic sweep one L."""
    smoothness = [part for part in run["method"].split("-") if part.startswith("L")]
    return ", ".join([run["problem"], *smoothness])


def draw(folder: Path) -> Path:
    runs = _read(folder / "summary.csv")
    panels = list(dict.fromkeys(map(_panel, runs)))
    methods = [run["method"] for run in runs]
    columns = 3 if len(panels) % 3 == 0 else 4
    bands = math.ceil(len(panels) / columns)
    figure, axes = pyplot.subplots(
        2 * bands,
        columns,
        figsize=(3.4 * columns, 4.8 * bands + 0.4),
        layout="constrained",
        squeeze=False,
    )
    for run in runs:
        band, column = divmod(panels.index(_panel(run)), columns)
        trace = _read(folder / run["trace"])
        gaps = [max(float(row["loss"]) - float(run["optimal_loss"]), LEAST_GAP) for row in trace]
        for axis, key in zip(
            axes[2 * band : 2 * band + 2, column], ("step", "seconds"), strict=True
        ):
            along = [float(row[key]) for row in trace]
            axis.semilogy(
                along,
                gaps,
                label=_family(run["method"]),
                linewidth=1.2,
                **_style(run["method"], methods),
            )
            axis.set(xlabel=key, ylabel="gap" if column == 0 else "")
        axes[2 * band, column].set_title(_panel(run))
    for axis in axes.flat:
        axis.set_visible(axis.has_data())
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    picture = folder.with_suffix(".png")
    figure.savefig(picture, dpi=75)
    return picture


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the --out folder of cacute bench")
    summaries = sorted(parser.parse_args().out.glob("*/summary.csv"))
    if not summaries:
        parser.error("the folder holds no experiment; run cacute bench first")
    for summary in summaries:
        print(draw(summary.parent))


if __name__ == "__main__":
    main()
