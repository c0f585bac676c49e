"""A batch of fits as a table, and in a few lines."""

from collections import Counter
from typing import Any

import numpy as np

_MOST_LINES = 60


def as_dataframe(names: list[str], values: Any, errors: Any, figures: dict[str, Any]) -> Any:
    """`values` and `errors` have a row for each fit, and a column for each name."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("cacute: to_dataframe needs pandas; pip install pandas") from error
    columns: dict[str, Any] = {}

    def add(name: str, column: Any) -> None:
        # A parameter keeps its name, whatever else is called so.
        while name in columns or name in names:
            name += "_"
        columns[name] = column

    for j, name in enumerate(names):
        columns[name] = values[:, j]
        add(f"{name}_error", errors[:, j])
    for name, column in figures.items():
        add(name, column)
    return pandas.DataFrame(columns)


def summary_of(names: list[str], values: Any, errors: Any, statuses: list[str]) -> str:
    counts = ", ".join(f"{count} {status}" for status, count in Counter(statuses).most_common())
    lines = [f"{len(statuses)} fits: {counts}."]
    converged = np.array([status == "converged" for status in statuses], bool)
    if converged.any():
        width = max(map(len, names[:_MOST_LINES]))
        columns = [*np.percentile(values[converged], (50, 5, 95), axis=0)]
        columns += [] if errors is None else [np.median(errors[converged], axis=0)]
        titles = ("median", "5%", "95%", "median error")[: len(columns)]
        lines += ["", f"  {'':{width}}" + "".join(f"{title:>14}" for title in titles)]
        for j, name in enumerate(names[:_MOST_LINES]):
            lines.append(f"  {name:{width}}" + "".join(f"{one[j]:>14.4g}" for one in columns))
    return "\n".join(lines)
