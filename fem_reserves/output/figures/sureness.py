"""Figures of how sure an answer is: sensitivities, uncertain keys, and the risk of extinction."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from fem_reserves.output import views
from fem_reserves.output.figures import style
from fem_reserves.output.phrases import coefficient_name, column_name
from fem_reserves.output.results import DesignResult, RiskResult, SensitivityResult
from fem_reserves.runtime.arrays import Array, select

_BARS = 12
_SCALE = "PuOr"


def _label(key: str) -> str:
    return "\n".join(dict.fromkeys((coefficient_name(key), key)))


def elasticities(result: SensitivityResult) -> Figure:
    figure, ((axes,),) = style.panels(1, 1, 7.0, 5.0)
    table, outcome = result.sensitivity, result.summary["outcome"]
    table = select(table, (table["outcome"] == outcome) & (abs(table["elasticity"]) > 1e-9))
    table = select(table, np.argsort(abs(table["elasticity"]), kind="stable")[-_BARS:])
    words = column_name(outcome, result.scenario.names)
    colours = np.where(table["elasticity"] > 0, style.BLUE, style.ORANGE)
    axes.bar_label(
        axes.barh(
            [_label(key) for key in table["parameter"].tolist()], table["elasticity"], color=colours
        ),
        fmt="%+.2g",
        padding=3,
        fontsize=8,
    )
    axes.axvline(0, color="black", linewidth=0.8)
    axes.margins(x=0.15)
    axes.tick_params(axis="y", labelsize=8)
    axes.set(ylabel="coefficient", xlabel=f"% change in the {words} for a rise of 1%")
    return figure


def _norm(values: Array) -> CenteredNorm:
    """A few extreme places must not take all the colours."""
    sizes = abs(values[values != 0])
    return CenteredNorm(0.0, float(np.quantile(sizes, 0.98)) if len(sizes) else 1.0)


def _is_mapped(result: SensitivityResult, name: str) -> bool:
    """Not every model has a capacity, nor every design a fence."""
    values = result._arrays.get(name, np.zeros(0))
    return bool(values.any() if name == "by_tighter_fence" else values.size)


def leverage(result: SensitivityResult) -> Figure:
    fields, row = result.fields, result.summary["outcomes"].index(result.summary["outcome"])
    width, height = np.ptp(fields.points, axis=0)
    tall = 1.7 + 3.0 * min(height / width, 1.2)
    titles = {
        "by_growth": ("faster growth", "gain per area, for a unit of growth rate"),
        "by_capacity": ("more capacity", "gain per area, for 100% more"),
        "by_tighter_fence": ("a tighter fence", "gain per length, for 100% less γ"),
    }
    titles = {name: text for name, text in titles.items() if _is_mapped(result, name)}
    figure, axes = style.wrapped(len(titles), 3.7 if len(titles) > 1 else 4.6, tall)
    for panel, (name, (title, unit)) in zip(axes, titles.items(), strict=True):
        values, options = result._arrays[name][row], {"cmap": _SCALE, "rasterized": True}
        if name == "by_tighter_fence":
            panel.tripcolor(
                *fields.points.T,
                fields.cells,
                facecolors=fields.reserve * 1.0,
                cmap="Greys",
                vmin=-1.5,
                vmax=4,
                rasterized=True,
            )
            image = LineCollection(
                list(fields.fence), array=values, cmap=_SCALE, norm=_norm(values), linewidths=3
            )
            panel.add_collection(image)
        else:
            image = panel.tripcolor(
                *fields.points.T, fields.cells, facecolors=values, norm=_norm(values), **options
            )
            panel.add_collection(LineCollection(list(fields.fence), colors="black", linewidths=0.5))
        panel.margins(0)
        style.map_axes(panel, result, title)
        figure.colorbar(
            image, ax=panel, label=unit, location="bottom", extend="both"
        ).ax.locator_params(nbins=4)
    return figure


def samples(result: DesignResult) -> Figure:
    """The recommended design and each sample's best, against each uncertain key."""
    table, keys = result.tables["samples"], result.tables["information"]["parameter"][:6].tolist()
    columns = min(len(keys), 3)
    figure, axes = style.panels(-(-len(keys) // columns), columns, 3.2 + 3.3 / columns, 3.6)
    for panel, key in zip(axes.flat, keys, strict=False):
        panel.vlines(table[key], table["value"], table["best_value"], color="0.7", linewidth=1)
        panel.plot(table[key], table["best_value"], "_", color=style.ORANGE, label="the best there")
        panel.plot(
            table[key], table["value"], ".", color=style.BLUE, label="the recommended design"
        )
        goal = str(views.goal_of(result)).removeprefix("the ")
        span, ends = result.scenario.uncertain.get(key), (table[key].min(), table[key].max())
        if span and not result.scenario.design.samples_file:
            ends = span.low, span.high
        log = span and span.scale == "log" and ends[0] > 0
        panel.set(xlabel=_label(key), xscale="log" if log else "linear", ylabel=goal)
        style.ticks_at(panel, (np.geomspace if log else np.linspace)(*ends, 5))
    for panel in axes.flat[len(keys) :]:
        panel.set_visible(False)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure


def risk(result: RiskResult) -> Figure:
    """The chance over time, and a fan of the middle half and nine tenths of the runs."""
    figure, ((chance, fan),) = style.panels(1, 2, 4.8, 3.6)
    table, time, names = result.risk, result.risk["time"], result.scenario.names
    kinds = (
        ("baseline_", result.summary["baseline"], style.ORANGE),
        ("", "the design", style.BLUE),
    )
    for prefix, name, colour in kinds:
        own = {key.removeprefix(prefix): x for key, x in table.items() if key.startswith(prefix)}
        band = {"color": colour, "alpha": 0.22, "linewidth": 0}
        chance.fill_between(time, own["probability_low"], own["probability_high"], **band)
        chance.plot(time, own["probability"], color=colour, label=name)
        for low, high in ((5, 95), (25, 75)):
            fan.fill_between(
                time, own[f"{names.total}_{low}"], own[f"{names.total}_{high}"], **band
            )
        fan.plot(time, own[f"{names.total}_50"], color=colour)
    fan.axhline(result.summary["floor"], color="black", linestyle=":", label="the floor")
    chance.set(xlabel="time", ylabel="chance of having fallen below the floor", ylim=(-0.02, 1.02))
    fan.set(xlabel="time", ylabel=f"{names.focal} total", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
