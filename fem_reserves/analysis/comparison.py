"""One design by finite elements, by the grid at two steps, and by the well-mixed ODE.

Fields are compared at the grid's cell centres, each read from its own side of the fence.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import shapely

from fem_reserves.geometry.layout import polygons_of
from fem_reserves.model.fence import exchange
from fem_reserves.model.outcomes import AREA
from fem_reserves.runtime.arrays import Array, Table, select, stack
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fields import probe
from fem_reserves.solvers.grid.lattice import Lattice
from fem_reserves.solvers.grid.solve import check_step, quiet_step
from fem_reserves.solvers.methods import SOLVERS
from fem_reserves.solvers.solution import Solution, shared_columns

CONVERGED = "grid-converged"
Runs = dict[tuple[str, str], Table]
"""Time series by a design's name and the method."""


def meaningful(table: Table, threshold: float | None) -> Table:
    """Without the columns of the recovered area, if there is no threshold to count it from."""
    unknown = (AREA, f"{AREA}_error") if threshold is None else ()
    return {name: column for name, column in table.items() if name not in unknown}


def stack_common(tables: list[Table]) -> Table:
    """Stack tables by the columns that all of them have."""
    common = [name for name in tables[0] if all(name in table for table in tables)]
    return stack([{name: table[name] for name in common} for table in tables])


def profile_column(species: str) -> str:
    """The column of a species' density in a profile, which must not replace another column."""
    return f"{species} density" if species in ("method", "x", "y", "reserve") else species


def converged_step(problem: Problem) -> float:
    """A step that does not chatter, and is at most half the scenario's."""
    lattice = Lattice(problem)
    check_step(lattice)
    step = min(problem.grid.step / 2, quiet_step(lattice) if problem.chases else np.inf)
    digit = 10 ** np.floor(np.log10(step) - 1)
    return float(f"{np.floor(step / digit + 1e-6) * digit:.2g}")


class Comparison:
    def __init__(self, problem: Problem, store: Checkpoints) -> None:
        self.problem, self.step = problem, converged_step(problem)
        fine = replace(problem, grid=problem.grid.model_copy(update={"step": self.step}))
        check_step(Lattice(fine))

        def run(name: str) -> Solution:
            posed = fine if name == CONVERGED else problem
            return SOLVERS[name.partition("-")[0]](posed, store.within(name))

        # The converged grid takes longer than the rest together, so it has the bar.
        with Executor(1).started(run, ["fem", "grid", "ode"]) as others:
            converged = run(CONVERGED)
            fem, grid, ode = others
        self.runs = {"fem": fem, "grid": grid, CONVERGED: converged, "ode": ode}
        for name, solution in self.runs.items():
            if solution.failure:
                raise ComputationError(f"By the {name} method: {solution.failure} End before that.")
        squares = grid.fields.points[grid.fields.cells]
        self.centres, self.inside = squares.mean(axis=1), grid.fields.reserve
        self.size = float(np.ptp(squares[0, :, 0]))
        self.values = {name: self._at_centres(name) for name in self.runs}

    def _at_centres(self, name: str) -> Array:
        fields = self.runs[name].fields
        if name.startswith("grid"):
            return fields.values
        matrix, _ = probe(fields, self.centres, self.inside)
        return np.array([(matrix @ frame.T).T for frame in fields.values])

    def differences(self) -> Table:
        """Each method's time series, and how it differs from the finite elements'. Totals and L2
        differences are relative; the largest differences are densities."""
        reference, tables = self.runs["fem"].timeseries, []
        names = self.problem.names
        for name, solution in self.runs.items():
            table = {"method": np.full(len(reference["time"]), name)}
            table |= meaningful(shared_columns(solution.timeseries), self.problem.threshold)
            for total in names.sides:
                table[f"{total}_difference"] = _ratio(
                    table[total] - reference[total], reference[total]
                )
            for s, species in enumerate(names.species):
                exact = self.values["fem"][:, s]
                gap = self.values[name][:, s] - exact
                norms = (np.linalg.norm(field, axis=1) for field in (gap, exact))
                table[f"{species}_l2"] = _ratio(*norms)
                # A species called hare_outside must leave hare_outside_max to the hare.
                largest = f"{species} max" if f"{species}_max" == names.peak else f"{species}_max"
                table[largest] = abs(gap).max(axis=1)
            tables.append(table)
        return stack(tables)

    def along_fence(self) -> Table:
        """The traces, their jump, and the flux J_R·n at the last time. An open edge has no law to
        give a flux."""
        faces, names = self.runs["grid"].traces, self.problem.names
        points, count = faces["points"], len(faces["points"])
        if not count:
            return {}
        outline = shapely.MultiPolygon(polygons_of(self.problem.layout.protected)).boundary
        distance = shapely.line_locate_point(outline, shapely.points(points))
        period, tables = self.problem.layout.period, []
        # Across a periodic seam, the outer side lies at the far end of the square.
        outer = points + 1e-6 * self.size * faces["normals"]
        places = ((points, True), (outer % period if period else points, False))
        for name, solution in self.runs.items():
            if not solution.traces:
                sides = [probe(solution.fields, at, np.full(count, side))[0] for at, side in places]
            for species, values in zip(names.species, solution.fields.values[-1], strict=True):
                reserve, outside = (
                    solution.traces[f"density:{species}"].T
                    if solution.traces
                    else [m @ values for m in sides]
                )
                out, into, survival, opened = faces[f"law:{species}"].T
                gain, _ = exchange(out * reserve, into * outside, survival)
                table = {"method": np.full(count, name), "species": np.full(count, species)}
                table |= {"distance": distance, "x": points[:, 0], "y": points[:, 1]}
                table |= {"reserve": reserve, "outside": outside, "jump": reserve - outside}
                table["flux"] = np.where(opened, np.nan, -gain)
                tables.append(select(table, np.argsort(distance, kind="stable")))
        return stack(tables)

    def profile(self) -> Table:
        """The last densities along the row of cells through the middle of the largest reserve."""
        layout = self.problem.layout
        widest = max(polygons_of(layout.protected) or [layout.habitat], key=lambda part: part.area)
        gaps = abs(self.centres[:, 1] - widest.representative_point().y - 1e-6 * self.size)
        row = np.flatnonzero(gaps < gaps.min() + 1e-7 * self.size)
        x, y = self.centres[row].T
        columns = list(map(profile_column, self.problem.names.species))
        return stack(
            [
                {"method": np.full(len(row), name), "x": x, "y": y, "reserve": self.inside[row]}
                | dict(zip(columns, values[-1][:, row], strict=True))
                for name, values in self.values.items()
            ]
        )


def by_other_methods(problems: dict[str, Problem], store: Checkpoints) -> Runs:
    """Solve each design but the first by the grid, at the scenario's step, and by the ODE. This
    takes one core, since the first design's `Comparison` runs beside it on another."""
    jobs = list(product(list(problems)[1:], ("grid", "ode")))

    def run(job: tuple[str, str]) -> Table:
        name, method = job
        return SOLVERS[method](problems[name], store.within(f"{name}-{method}")).timeseries

    return dict(zip(jobs, Executor(1).map(run, jobs, "Grid and ODE"), strict=True))


def beside(
    problems: dict[str, Problem], elements: dict[str, Table], others: Runs, first: Table
) -> Table:
    """Each design's time series by finite elements and by the `others`, at the times that they
    share. `first` is the comparison of the first design."""
    tables = []
    for name, method in product(problems, SOLVERS):
        series = others.get((name, method), elements[name])
        if method != "fem" and name == next(iter(problems)):
            series = select(
                {k: first[k] for k in shared_columns(series) if k in first},
                first["method"] == method,
            )
        shared = np.intersect1d(elements[name]["time"], problems[name].save_times())
        series = select(shared_columns(series), np.isin(series["time"], shared))
        labels = {"design": name, "method": method}
        tables.append({k: np.full(len(series["time"]), v) for k, v in labels.items()} | series)
    return stack_common(tables)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.where(top == 0, 0.0, np.nan), where=bottom != 0)
