"""Figures of a fit: the surveys beside the model, and what was learned."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fem_reserves.output.figures import style
from fem_reserves.output.phrases import rounded
from fem_reserves.output.results import FitResult
from fem_reserves.runtime.arrays import rows_of, select

_SIDES = ((False, "outside", style.ORANGE), (True, "on reserved ground", style.BLUE))


def _title(result: FitResult, survey: int) -> str:
    return f"surveys[{survey}]" if len(result.scenario.surveys) > 1 else ""


def series(result: FitResult) -> Figure:
    """A panel for each survey. Open marks were held out, and their band is a true prediction."""
    table, after = result.tables["series"], result.summary["hold_out_after"]
    figure, panels = style.wrapped(len(result.scenario.surveys), 7.0, 3.8, 2)
    for survey, panel in enumerate(panels):
        for reserve, name, colour in _SIDES:
            own = select(table, (table["survey"] == survey) & (table["reserve"] == reserve))
            if not len(own["time"]):
                continue
            own = select(own, np.argsort(own["time"], kind="stable"))
            at, held, label = own["time"], own["held_out"], f"{name}: model, with its 95% band"
            if np.ptp(at) > 0:
                panel.fill_between(
                    at, own["low"], own["high"], color=colour, alpha=0.2, linewidth=0
                )
                panel.plot(at, own["expected"], color=colour, label=label)
            else:
                at = reserve + 0.2 * held - 0.1 if np.isnan(at[0]) else at
                panel.vlines(at, own["low"], own["high"], colour, alpha=0.3, linewidth=12)
                panel.plot(at, own["expected"], "_", color=colour, markersize=12, label=label)
            panel.plot(at[~held], own["observed"][~held], "o", color=colour, label="observed")
            marks = {"color": colour, "markerfacecolor": "white", "label": "held out"}
            panel.plot(at[held], own["observed"][held], "o", **marks)
        species = table["species"][table["survey"] == survey][0]
        panel.set(ylabel=f"{species} density", ylim=(0, None), title=_title(result, survey))
        if result.scenario.surveys[survey].time is None:
            panel.set(xlabel="the long run", xlim=(-0.5, 1.5))
            panel.set_xticks([0, 1], [name for _, name, _ in _SIDES])
            continue
        panel.set_xlabel("time")
        if after is not None:
            panel.axvline(after, color="grey", linestyle=":")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=2, fontsize=9, frameon=False)
    return figure


def residuals(result: FitResult) -> Figure:
    """Each site's observations over its predictions, without the random factors and with them."""
    table, outline = result.predictions, result._arrays["outline"]
    aspect = float(np.divide(*np.ptp(outline, axis=(0, 1))))
    count, wide = 2 * len(result.scenario.surveys), aspect > 2.5
    size = (8.5, 1.2 + 6.5 / aspect, 1) if wide else (5.0, 4.2, 2)
    figure, panels = style.wrapped(count, *size)
    for k, panel in enumerate(panels):
        own = select(table, table["survey"] == k // 2)
        sites, site = np.unique(np.column_stack([own["x"], own["y"]]), axis=0, return_inverse=True)
        column, title = (("without_factors", "the model alone"), ("expected", "with factors"))[
            k % 2
        ]
        observed, expected = (np.bincount(site, own[name]) for name in ("observed", column))
        style.draw_fence(panel, outline, "0.6").set_linewidth(0.6)
        style.draw_fence(panel, result._arrays["fence"], style.GREEN)
        # Finding none is no surprise where hardly any were expected.
        slack = 0.5 if result.scenario.surveys[k // 2].count else 0.05 * expected.mean()
        ratios = np.log2((observed + slack) / (expected + slack))
        look = {"cmap": "RdBu", "norm": Normalize(-3, 3), "edgecolors": "black", "linewidths": 0.4}
        dots = panel.scatter(*sites.T, 24, ratios, zorder=3, **look)
        panel.update_datalim(outline.reshape(-1, 2))
        style.map_axes(panel, result, ", ".join(filter(None, (_title(result, k // 2), title))))
    bar = figure.colorbar(dots, ax=panels, label="observed / predicted", extend="both", shrink=0.8)
    bar.set_ticks([-3, -1, 0, 1, 3], labels=["1/8", "1/2", "1", "2", "8"])
    return figure


def posterior(result: FitResult) -> Figure:
    rows = rows_of(result.parameters)
    figure, panels = style.wrapped(len(rows), 3.4, 2.6, 4)
    for panel, row in zip(panels, rows, strict=True):
        span, draws = (
            result.scenario.uncertain[row["parameter"]],
            result.posterior[row["parameter"]],
        )
        edges = np.array([span.at(part) for part in np.linspace(0, 1, 51)])
        heights = np.histogram(draws, edges)[0] * (len(edges) - 1) / len(draws)
        panel.stairs(heights, edges, fill=True, color=style.BLUE, label="posterior")
        panel.axhline(1, color=style.ORANGE, label="prior")
        panel.set(xscale=span.scale, xlim=(span.low, span.high), ylabel="relative to the prior")
        panel.set_title(f"learned: {row['learned']}", fontsize=10)
        panel.set_xlabel(row["parameter"], parse_math=False)
        ticks = [float(f"{span.at(part):.2g}") for part in np.linspace(0, 1, 4)]
        panel.set_xticks(ticks, list(map(rounded, ticks)))
        panel.set_xticks([], minor=True)
    style.shared_legend(panels[0])
    return figure
