"""Figures of `compare` and `converge`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_reserves.analysis.comparison import profile_column
from fem_reserves.analysis.convergence import ROUNDING
from fem_reserves.model.outcomes import AREA, Names
from fem_reserves.output.figures import style
from fem_reserves.output.phrases import column_name
from fem_reserves.output.results import ComparisonResult, ConvergenceResult
from fem_reserves.runtime.arrays import Table, select

_MOST_CURVES = 8


def _by_method(table: Table) -> Iterator[tuple[Table, dict[str, Any]]]:
    for method, options in style.METHODS.items():
        yield select(table, table["method"] == method), options


def _species(result: ComparisonResult) -> tuple[str, ...]:
    """Those to draw. The thesis's predator is left out if it is at the level of rounding."""
    species, peaks = result.scenario.names.species, abs(result._arrays["fem"]).max(axis=1)
    faint = result.scenario.is_thesis and peaks[-1] <= ROUNDING * peaks[0]
    return species[:1] if faint else species


def methods(result: ComparisonResult) -> Figure:
    names, table = result.scenario.names, result.comparison
    l2, largest = f"{names.focal}_l2", f"{names.focal}_max"
    others = [f"{name}_outside" for name in names.species[1:]] or [largest]
    faint = ROUNDING * (table[names.reserve] + table[names.outside]).max()
    columns = [
        name
        for name in (names.reserve, names.outside, *others, names.peak, AREA, l2)
        if name in table and (name not in names.sides or table[name].max() > faint)
    ]
    labels = {
        l2: f"{names.focal}: relative L2 difference",
        largest: f"{names.focal}: largest difference",
    }
    figure, axes = style.wrapped(len(columns), 3.7, 2.8)
    for panel, name in zip(axes, columns, strict=True):
        for rows, options in _by_method(table):
            panel.plot(rows["time"], rows[name], **options)
        panel.set(xlabel="time", ylabel=labels.get(name) or column_name(name, names))
        if name == names.peak:
            style.mark_recovery(panel, result.scenario)
            style.shared_legend(panel)
    return figure


def fence(result: ComparisonResult) -> Figure:
    """The profile through the largest reserve, and the jump and flux along every fence."""
    along, species = result.tables.get("fence"), _species(result)
    figure, axes = style.panels(len(species), 3 if along else 1, 3.7 if along else 6, 2.8)
    for row, name in zip(axes, species, strict=True):
        for rows, options in _by_method(result.tables["profile"]):
            breaks = np.flatnonzero(np.diff(rows["reserve"])) + 1
            row[0].plot(
                *(np.insert(rows[key], breaks, np.nan) for key in ("x", profile_column(name))),
                **options,
            )
        row[0].set(xlabel=f"x, along y = {rows['y'][0]:.3g}", ylabel=f"{name} density")
        for panel, key in zip(row[1:], ("jump", "flux"), strict=False):
            assert along is not None
            own = select(along, along["species"] == name)
            # A flux is a density of the reserve's side times a speed, and may vanish with it.
            sides = own["reserve"].max(), own["outside"].max()
            entering = (
                not result.scenario.is_thesis or result.scenario.section_of(name).fence.gamma_in
            )
            panel.set_visible(bool(key == "jump" or entering or sides[0] > ROUNDING * sides[1]))
            if key == "flux" and np.isnan(own[key]).all() and not result.scenario.is_thesis:
                panel.set_visible(False)  # The species meets no fence.
            for rows, options in _by_method(own):
                panel.plot(rows["distance"], rows[key], **options)
            panel.set(xlabel="distance along the fence", ylabel=f"{name} {key}")
    style.mark_recovery(axes[0, 0], result.scenario)
    style.shared_legend(axes[0, 0])
    return figure


def differences(result: ComparisonResult) -> Figure:
    """Each other method less the finite elements, at the last time."""
    centres = result._arrays["centres"]
    size = result.summary["cell_size"]
    species = _species(result)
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


def _curves(estimates: Table, names: Names) -> list[tuple[str, Table]]:
    """Each panel's kind of refinement, and its rows. Too many for one are split by species."""
    kinds, quantities = estimates["refinement"], estimates["quantity"].tolist()
    owners = np.array([name.rpartition("_")[0] for name in quantities])
    focal = ~np.isin(owners, names.species) | (estimates["quantity"] == names.peak)
    owners = np.where(focal | (len(set(quantities)) <= _MOST_CURVES), names.focal, owners)
    return [
        (kind, select(estimates, rows))
        for owner in names.species
        for kind in dict.fromkeys(kinds.tolist())
        if (rows := (owners == owner) & (kinds == kind)).any()
    ]


def convergence(result: ConvergenceResult) -> Figure:
    """Errors, or without an exact solution the changes between levels, on log-log axes."""
    runs, estimates = result.tables["runs"], result.tables["convergence"]
    names, curves = result.scenario.names, _curves(estimates, result.scenario.names)
    most = 2 if len(curves) > 3 and len(set(estimates["refinement"])) == 2 else 3
    figure, axes = style.wrapped(len(curves), 5.2 if min(len(curves), most) < 3 else 3.7, 4.2, most)
    for panel, (kind, own) in zip(axes, curves, strict=True):
        rows = select(runs, runs["refinement"] == kind)
        for k, (name, order) in enumerate(zip(own["quantity"], own["order"], strict=True)):
            if "error" in rows:
                x, y = (rows[key][rows["quantity"] == name] for key in ("size", "error"))
            else:
                x, y = rows["size"][1:], abs(np.diff(rows[name])) / (abs(rows[name]).max() or 1.0)
            text = style.legend_label(column_name(name, names)) + (
                f", order {order:.2f}" if order == order else ""
            )
            if (y > 1e-14).any():
                colour = (*style.COLOURS, "grey")[k % _MOST_CURVES]
                line = style.MARKERS[k % len(style.MARKERS)] + ("-" if order == order else ":")
                panel.loglog(x, np.where(y > 1e-14, y, np.nan), line, color=colour, label=text)
                style.ticks_at(panel, x)
        stepped = kind == "time" or kind.endswith("stepper")
        panel.set(xlabel="mean step" if stepped else "mesh size", title=kind)
        panel.set_ylabel("error" if "error" in rows else "relative change from the level before")
        style.legend(panel)
    return figure


def adaptivity(result: ConvergenceResult) -> Figure:
    figure, ((axes,),) = style.panels(1, 1, 5.6, 4.2)
    table = result.tables["adaptivity"]
    for kind, line, colour in (("uniform", "s-", style.ORANGE), ("adaptive", "o-", style.BLUE)):
        own = select(table, (table["refinement"] == kind) & (table["error"] > 0))
        axes.plot(own["nodes"], own["error"], line, color=colour, label=kind)
    own = select(table, table["estimate"] > 0)
    axes.plot(own["nodes"], own["estimate"], "x:", color=style.BLUE, label="its estimate")
    axes.axhline(result.scenario.mesh.tolerance, color="grey", linewidth=1, label="mesh.tolerance")
    axes.set(xscale="log", yscale="log", xlabel="nodes", ylabel="relative error in the goal")
    style.legend(axes)
    return figure
