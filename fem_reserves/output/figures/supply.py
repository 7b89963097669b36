"""Which reserves supply the others."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from fem_reserves.output.figures import style
from fem_reserves.output.results import SteadyResult
from fem_reserves.runtime.arrays import select

_MOST, _LETTERS = 12, 22


def supply(result: SteadyResult) -> Figure:
    """The reserves by number, and the connectivity matrix of the most populous."""
    table = result.tables["supply"]
    species = table["species"][0]
    table = select(table, table["species"] == species)
    count = len(result.reserves["name"]) + 1
    amounts, shares = (table[name].reshape(count, count) for name in ("amount", "share"))
    shown = np.sort(1 + np.argsort(-amounts[1:].sum(axis=1), kind="stable")[:_MOST])
    size = 2.6 + 0.36 * len(shown)
    aspect = np.divide(*np.ptp(result.fields.points, axis=0))
    if aspect > 1.8:
        figure, ((chart,), (matrix,)) = style.panels(2, 1, 7.5, (size + 1 + 6.5 / aspect) / 2)
        chart.get_gridspec().set_height_ratios([6.5 / aspect, size - 1])
    else:
        figure, ((chart, matrix),) = style.panels(1, 2, size + 1.1, size + 0.4)
    _numbered(chart, result, shown)

    order = np.append(shown, 0)
    percents = 100 * shares[np.ix_(order, order)]
    matrix.imshow(percents, "Blues", vmin=0, vmax=100, aspect="auto")
    for (row, column), value in np.ndenumerate(percents):
        text = f"{value:.0f}" if value >= 0.5 else "·" if value == value else ""
        colour = "white" if value > 60 else "black"
        matrix.text(column, row, text, ha="center", va="center", color=colour, fontsize=9)
    names = [name.partition(": ")[2] for name in result.reserves["name"][shown - 1]]
    names = [name if len(name) <= _LETTERS else f"{name[: _LETTERS - 1]}…" for name in names]
    rows = [f"[{name}] {k}" for name, k in zip(names, shown, strict=True)]
    matrix.set_xticks(range(len(order)), [*map(str, shown), "out"])
    matrix.set_yticks(range(len(order)), [*rows, "outside"], parse_math=False)
    matrix.set(xlabel="born in", ylabel="living in")
    matrix.set_title(f"{species}: % of each row", fontsize=10)
    return figure


def _numbered(axes: Any, result: SteadyResult, shown: Any) -> None:
    fields, arrays = result.fields, result._arrays
    colours = np.where(fields.reserve, style.ORANGE, "#dddddd")
    cells = PolyCollection(list(fields.points[fields.cells]), color=colours, rasterized=True)
    axes.add_collection(cells)
    axes.autoscale_view()
    style.draw_current(axes, result, fields.species.index(result.summary["newborn"]))
    for k in shown:
        box = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.5}
        x, y = arrays["reserve_points"][k - 1]
        axes.text(x, y, str(k), ha="center", va="center", fontsize=8, bbox=box, zorder=5)
    style.map_axes(axes, result, "reserves")
