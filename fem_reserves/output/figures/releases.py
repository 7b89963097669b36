"""Figures of a release: where, how, and how surely."""

from typing import Any

import numpy as np
import shapely
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fem_reserves.analysis.release.chance import SURE
from fem_reserves.output import views
from fem_reserves.output.figures import style
from fem_reserves.output.figures.designs import paths
from fem_reserves.output.figures.plans import blank_map
from fem_reserves.output.phrases import rounded
from fem_reserves.output.results import ReleaseResult
from fem_reserves.runtime.arrays import select

_LABEL = "fewest animals that succeed"


def sites(result: ReleaseResult) -> Figure:
    """It shows only the ground about the sites or, of many, about those that are of any use."""
    points, least = result._arrays["sites"], result.sites["least"]
    useful = np.isfinite(least)
    spread = shapely.MultiPoint(
        points[useful] if useful.any() and len(points) > 200 else points
    ).envelope
    near = spread.buffer(spread.length / 8 + 5 * (result.scenario.release.radius or 0.0)).envelope
    figure, shown = blank_map(result, 7.7, near), shapely.contains_xy(near, *points.T)
    axes: Any = figure.axes[0]
    if not (reserves := views.shape_of(result, "existing")).is_empty:
        axes.add_collection(paths([reserves], facecolors="none", edgecolors=style.GREEN, zorder=3))
    size = float(np.clip(40_000 / shown.sum(), 2, 90))
    if not useful.all():
        hopeless = points[~useful & shown].T
        axes.scatter(
            *hopeless, s=size / 3, c="0.55", marker="x", linewidths=0.7, label="no number succeeds"
        )
    if useful.any():
        low, high = least[useful].min(), least[useful].max()
        norm = LogNorm(low, high) if 0 < 5 * low < high else Normalize(low, max(high, low * 1.01))
        dots = axes.scatter(
            *points[useful].T, s=size, c=least[useful], norm=norm, cmap="viridis_r", zorder=4
        )
        figure.colorbar(dots, ax=axes, label=_LABEL, shrink=0.8)
        best = int(np.argmax(result.sites["solved"]))
        name = f"site {result.sites['site'][best]}: {rounded(least[best], 3)}"
        axes.scatter(*points[best], s=260, c="none", edgecolors=style.RED, zorder=5, label=name)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def variants(result: ReleaseResult) -> Figure:
    figure, ((wide, split),) = style.panels(1, 2, 4.2, 3.4)
    table, scenario = result.tables["variants"], result.scenario
    own = {"radius": scenario.release.radius, "parts": len(scenario.release_times)}
    labels = {"radius": f"radius{' (km)' * bool(result.summary['projection'])}"}
    labels["parts"] = f"equal parts, {result.summary['interval']:g} apart in time"
    for axes, key, fixed in ((wide, "radius", "parts"), (split, "parts", "radius")):
        rows = select(table, table[fixed] == own[fixed])
        axes.errorbar(rows[key], rows["least"], rows["least_error"], fmt="o-", color=style.BLUE)
        for x in rows[key][np.isnan(rows["least"])]:
            axes.axvline(x, color="0.8")
            axes.text(
                x, 0.5, "no number", rotation=90, va="center", transform=axes.get_xaxis_transform()
            )
        axes.set(xlabel=labels[key], ylabel=_LABEL, ylim=(0, None))
    split.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def chance(result: ReleaseResult) -> Figure:
    figure, ((axes,),) = style.panels(1, 1, 6.0, 3.8)
    table = result.tables["chance"]
    rows = select(table, np.append(np.arange(len(table["animals"])), -1))
    rows["animals"][-1] = 1.1 * max(rows["animals"][-1], result.scenario.release.animals or 0) or 1
    band = {"color": style.BLUE, "alpha": 0.22, "linewidth": 0, "label": "95% interval"}
    axes.fill_between(rows["animals"], rows["low"], rows["high"], step="post", **band)
    axes.step(rows["animals"], rows["chance"], where="post", color=style.BLUE)
    axes.axhline(SURE, color="black", linestyle=":", label=f"{SURE:.0%}")
    axes.set(xlabel="animals released at the best site", ylabel="chance of success")
    axes.set(xlim=(0, rows["animals"][-1]), ylim=(-0.02, 1.02))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
