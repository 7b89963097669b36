"""Figures of the features and their targets."""

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from fem_reserves.output.figures import plans, style
from fem_reserves.output.results import DesignResult
from fem_reserves.runtime.arrays import select

_NAMED, _LONGEST = 60, 38
"""With more features, only those that are nearest to missing their targets are shown."""
IRREPLACEABILITY = "YlGnBu", PowerNorm(0.5, 0.0, 1.0)


def features(result: DesignResult) -> Figure:
    table = result.tables["features"]
    count, margins = len(table["held"]), (table["held"] + 1e-300) / (table["target"] + 1e-200)
    table = select(
        table, np.sort(np.argsort(np.where(table["target"] > 0, margins, np.inf))[:_NAMED])
    )
    rows, totals = (
        np.arange(len(table["held"])),
        np.where(table["total"] > 0, table["total"], np.inf),
    )
    before, after, target = (100 * table[k] / totals for k in ("held_before", "held", "target"))
    figure, ((axes,),) = style.panels(1, 1, 7.0, 1.4 + 0.2 * len(rows))
    axes.barh(rows, before, color=style.GREEN, label="reserved already")
    axes.barh(rows, after - before, left=before, color=plans.CHOSEN, label="added")
    axes.plot(target, rows, "|", color="black", markersize=13, markeredgewidth=2, label="target")
    names = [
        (name if len(name) <= _LONGEST else f"{name[: _LONGEST - 1]}…") + " (missed)" * (not met)
        for name, met in zip(table["feature"].tolist(), table["met"], strict=True)
    ]
    axes.set_yticks(rows, names, parse_math=False, size=8)
    some = f", for the {_NAMED} of {count:,} with least to spare" * (count > _NAMED)
    axes.set(xlabel=f"share held (%){some}", ylim=(len(rows) - 0.4, -0.6))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def irreplaceability(result: DesignResult) -> Figure:
    values = result.tables["units"]["irreplaceability"]
    return plans.shaded(result, values, IRREPLACEABILITY, "irreplaceability", "neither")
