"""Figures of `compare` and `converge`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_reserves.analysis.convergence import ROUNDING
from fem_reserves.arrays import Table, select
from fem_reserves.output.data import ResultData
from fem_reserves.output.figures import style
from fem_reserves.output.phrases import column_name
from fem_reserves.solvers.solution import SPECIES, TOTALS


def _by_method(table: Table) -> Iterator[tuple[Table, dict[str, Any]]]:
    for method, options in style.METHODS.items():
        yield select(table, table["method"] == method), options


def _species(result: ResultData) -> tuple[str, ...]:
    """Without a predator that is absent, or at the level of rounding."""
    prey, *predator = abs(result._arrays["fem"]).max(axis=1)
    return SPECIES[: 1 + bool(predator and predator[0] > ROUNDING * prey)]


def methods(result: ResultData) -> Figure:
    names = ["prey_reserve", "prey_outside", "prey_outside_max", "recovered_area", "prey_l2"]
    names.insert(2, "predator_outside" if result.scenario.predator.present else "prey_max")
    table = result.tables["comparison"]
    faint = ROUNDING * (table["prey_reserve"] + table["prey_outside"]).max()
    names = [name for name in names if name not in TOTALS or table[name].max() > faint]
    labels = {"prey_l2": "prey: relative L2 difference", "prey_max": "prey: largest difference"}
    figure, axes = style.panels(2, 3, 3.7, 2.8)
    for panel in axes.flat[len(names) :]:
        panel.set_visible(False)
    for panel, name in zip(axes.flat, names, strict=False):
        for rows, options in _by_method(table):
            panel.plot(rows["time"], rows[name], **options)
        panel.set(xlabel="time", ylabel=labels.get(name, column_name(name)))
        if name == "prey_outside_max":
            style.mark_threshold(panel, result.scenario.prey.threshold)
            style.shared_legend(panel)
    return figure


def fence(result: ResultData) -> Figure:
    """The profile through the largest reserve, and the jump and flux along every fence."""
    along, species = result.tables.get("fence"), _species(result)
    figure, axes = style.panels(len(species), 3 if along else 1, 3.7 if along else 6, 2.8)
    for row, name in zip(axes, species, strict=True):
        for rows, options in _by_method(result.tables["profile"]):
            breaks = np.flatnonzero(np.diff(rows["reserve"])) + 1
            row[0].plot(*(np.insert(rows[key], breaks, np.nan) for key in ("x", name)), **options)
        row[0].set(xlabel=f"x, along y = {rows['y'][0]:.3g}", ylabel=f"{name} density")
        for panel, key in zip(row[1:], ("jump", "flux"), strict=False):
            assert along is not None
            own = select(along, along["species"] == name)
            # A flux is a density of the reserve's side times a speed, and may vanish with it.
            sides = own["reserve"].max(), own["outside"].max()
            entering = getattr(result.scenario, name).fence.gamma_in > 0
            panel.set_visible(key == "jump" or entering or sides[0] > ROUNDING * sides[1])
            for rows, options in _by_method(own):
                panel.plot(rows["distance"], rows[key], **options)
            panel.set(xlabel="distance along the fence", ylabel=f"{name} {key}")
    style.mark_threshold(axes[0, 0], result.scenario.prey.threshold)
    style.shared_legend(axes[0, 0])
    return figure


def differences(result: ResultData) -> Figure:
    """Each other method less the finite elements, at the last time."""
    centres, size, species = (
        result._arrays["centres"],
        result.summary["cell_size"],
        _species(result),
    )
    low, high = centres.min(axis=0) - size / 2, centres.max(axis=0) + size / 2
    column, line = ((centres - low) // size).astype(int).T
    figure, axes = style.panels(len(species), 3, 3.9, 3.0)
    for s, row in enumerate(axes):
        for panel, method in zip(row, list(style.METHODS)[1:], strict=True):
            picture = np.full((line.max() + 1, column.max() + 1), np.nan)
            picture[line, column] = result._arrays[method][s] - result._arrays["fem"][s]
            top, extent = style.upper(abs(picture)), (low[0], high[0], low[1], high[1])
            image = panel.imshow(
                picture, "PuOr_r", vmin=-top, vmax=top, origin="lower", extent=extent
            )
            style.draw_fence(panel, result._arrays["fence"], "black")
            style.map_axes(panel, result, style.METHODS[method]["label"])
            figure.colorbar(image, ax=panel, label=f"{species[s]} − finite elements", shrink=0.9)
    return figure


def convergence(result: ResultData) -> Figure:
    """Errors, or without an exact solution the changes between levels, on log-log axes."""
    runs, estimates = result.tables["runs"], result.tables["convergence"]
    kinds = list(dict.fromkeys(estimates["refinement"].tolist()))
    figure, axes = style.panels(
        -(-len(kinds) // 3), min(len(kinds), 3), 5.2 if len(kinds) < 3 else 3.7, 4.2
    )
    for panel, kind in zip(axes.flat, kinds, strict=False):
        rows, own = (
            select(runs, runs["refinement"] == kind),
            select(estimates, estimates["refinement"] == kind),
        )
        for k, (name, order) in enumerate(zip(own["quantity"], own["order"], strict=True)):
            if "error" in rows:
                x, y = (rows[key][rows["quantity"] == name] for key in ("size", "error"))
            else:
                x, y = rows["size"][1:], abs(np.diff(rows[name])) / (abs(rows[name]).max() or 1.0)
            text = column_name(name) + (f", order {order:.2f}" if order == order else "")
            if (y > 1e-14).any():
                line = style.MARKERS[k] + ("-" if order == order else ":")
                panel.loglog(
                    x, np.where(y > 1e-14, y, np.nan), line, color=style.COLOURS[k], label=text
                )
                style.ticks_at(panel, x)
        stepped = kind == "time" or kind.endswith("stepper")
        panel.set(xlabel="mean step" if stepped else "mesh size", title=kind)
        panel.set_ylabel("error" if "error" in rows else "relative change from the level before")
        style.legend(panel)
    return figure
