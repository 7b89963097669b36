"""The bifurcation diagram."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_reserves.output.figures import style
from fem_reserves.output.results import TippingResult
from fem_reserves.runtime.arrays import Array, select

_PARTIAL = "extinction in one place, or of another species"
_MARKS = {
    _PARTIAL: ("x", "black"),
    "fold": ("o", style.RED),
    "hopf": ("D", style.ORANGE),
    "extinction": ("X", "black"),
    "crossing": ("s", style.GREEN),
}


def _curve(axes: Any, x: Array, y: Array, stable: Array) -> None:
    """`stable` is for the stretch that leads to each place."""
    for wanted, line, label in ((True, "-", "stable"), (False, "--", "unstable")):
        for first, last in np.flatnonzero(np.diff([0, *(stable[1:] == wanted), 0])).reshape(-1, 2):
            part = slice(first, last + 1)
            axes.plot(x[part], y[part], line, color=style.BLUE, label=label)


def diagram(result: TippingResult) -> Figure:
    summary, names, reduced = result.summary, result.scenario.names, result.tables.get("reduced")
    figure, panels = style.wrapped(len(names.species) + bool(reduced), 4.6, 3.8)
    for axes, species in zip(panels, names.species, strict=False):
        column = f"{species}_total"
        for low, high in summary["hysteresis"]:
            axes.axvspan(low, high, color="0.9", label="two or more stable states")
        for number in np.unique(result.branch["branch"]):
            own = select(result.branch, result.branch["branch"] == number)
            _curve(axes, own["value"], own[column], own["stable"])
        kinds = result.branch["point"].astype(object)
        kinds[(kinds == "extinction") & (result.branch[column] > 0)] = _PARTIAL
        for kind, (mark, colour) in _MARKS.items():
            if (rows := kinds == kind).any():
                places = result.branch["value"][rows], result.branch[column][rows]
                axes.plot(*places, mark, color=colour, label=kind)
        axes.set(ylabel=f"{species} total", xscale="log" if summary["logarithmic"] else "linear")
        axes.set_xlabel(summary["key"], parse_math=False)
    if reduced:
        for name in dict.fromkeys(reduced["equilibrium"].tolist()):
            own = select(reduced, reduced["equilibrium"] == name)
            stable = np.char.startswith(own["stability"], "stable")
            _curve(panels[-1], own["alpha"], own["prey"], stable | np.roll(stable, 1))
        panels[-1].set(xlabel="α", ylabel="prey density", title="The reduced ODE, over α")
    handles = dict(zip(*panels[0].get_legend_handles_labels()[::-1], strict=True))
    columns = min(len(handles), 3 * len(panels))
    figure.legend(
        handles.values(), handles, loc="outside upper center", ncols=columns, frameon=False
    )
    return figure
