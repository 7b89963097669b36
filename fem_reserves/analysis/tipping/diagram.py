"""All the branches that the long run passes through as a key changes, and their points' errors."""

from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from fem_reserves.analysis.tipping.arclength import Curve, Vector, fixed_key
from fem_reserves.analysis.tipping.branch import Branch, Follower, Point
from fem_reserves.analysis.tipping.family import ModelFamily
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.runtime.feedback import note, progress, quiet, waiting
from fem_reserves.solvers.fem.spectrum import eigenvalues_of
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.settling import settle
from fem_reserves.solvers.longrun.solve import BRIEF, LOOSE, MeshedProblem, long_run, refined
from fem_reserves.solvers.longrun.states import Settled

_MOST_LEAPS = 4
_BEYOND = 0.01
"""The progress past the last stable state at which a march finds the next."""
_SEED = 1e-3
"""The part of its initial density with which an absent population joins that march."""


@dataclass
class Diagram:
    """`leaps` has, for each place where the stable states end, the last progress and state, and the
    march from just beyond. `began` is the kind of long run at the start."""

    family: ModelFamily
    began: str
    branches: list[Branch] = field(default_factory=list)
    leaps: list[tuple[Vector, Settled]] = field(default_factory=list)

    def hysteresis(self) -> list[tuple[float, float]]:
        """The spans of progress over which two stable states were found."""
        spans = [span for branch in self.branches for span in branch.stable_spans()]
        both = sorted((max(a[0], b[0]), min(a[1], b[1])) for a, b in combinations(spans, 2))
        merged: list[tuple[float, float]] = []
        for low, high in (span for span in both if span[1] - span[0] > 1e-4):
            if merged and low <= merged[-1][1]:
                low, high = merged[-1][0], max(high, merged.pop()[1])
            merged.append((low, high))
        return merged


def diagram_of(family: ModelFamily, only_stable: bool = False) -> Diagram:
    """From the state to which the scenario's initial data lead. Where the branch is followed round
    its folds and no stable state is left, a march finds the next branch."""
    start, began = _first_state(family)
    diagram = Diagram(family, began)
    with progress("Following the steady state", 60) as bar:
        diagram.branches.append(Follower(family, start, 1, only_stable).follow(bar))
        while len(diagram.leaps) < _MOST_LEAPS and (edge := _edge(diagram)) is not None:
            beyond = min(edge.progress + _BEYOND, 1.0)
            discrete = family.at(beyond)
            march = March(
                discrete, LOOSE / 4, start=abs(edge.w) + _SEED * discrete.initial * (edge.w == 0)
            )
            with quiet():
                diagram.leaps.append(
                    (edge, end := settle(march, steps=2 * BRIEF, ripples="ignored"))
                )
            if end.kind != "steady" or end.neutral:
                continue
            found = Vector(end.state, beyond)
            back = Follower(family, found, -1, True).follow(bar)
            diagram.branches.append(
                _joined(back, Follower(family, found, 1, only_stable).follow(bar))
            )
    return diagram


def _first_state(family: ModelFamily) -> tuple[Vector, str]:
    """The steady state at the scenario's own value, and the kind of long run there. If that is a
    cycle, the state is the unstable one inside it."""
    found = long_run(family.problem_at(0.0))
    settled, discrete = found.settled, found.posed.discrete
    if settled.failure:
        raise ComputationError(f"{settled.failure} So there is no steady state to follow.")
    if settled.neutral:
        raise InputError(
            "The steady state is neutral, as when a total is conserved, so it is one of many and "
            "forms no branch. Give the populations births or deaths."
        )
    if settled.kind == "steady":
        return Vector(settled.state, 0.0), settled.kind
    means = (
        discrete.names.totals_of(settled.means)[: discrete.count] / discrete.mesh_data.areas.sum()
    )
    for guess in (settled.state, means[discrete.nodes.species]):
        state = discrete.relaxed(guess, 1 / discrete.pace(guess))
        if state is not None and ((discrete.largest(state) > 0) == (means > 0)).all():
            return Vector(state, 0.0), settled.kind
    raise ComputationError(
        f"At {family.key} = {family.start:g} the populations do not settle, and no steady state "
        "was found among their swings. Start from a value at which `steady` finds one."
    )


def _edge(diagram: Diagram) -> Vector | None:
    """The first state at which the stable ones end, short of the range's end and not in an
    oscillation, and from which no march has set out yet."""
    edges = [
        (branch.stops[point.row].at, point.kind)
        for branch in diagram.branches
        for point in branch.points
        if branch.stable[point.row] != [*branch.stable, False][point.row + 1]
    ]
    spans = [span for branch in diagram.branches for span in branch.stable_spans()]
    reaches = {
        reach
        for _, reach in spans
        if not any(low <= reach + _BEYOND and reach < high for low, high in spans)
        and not any(abs(edge.progress - reach) < 1e-9 for edge, _ in diagram.leaps)
    }
    ends = (at for at, kind in edges if at.progress in reaches - {1.0} and kind != "hopf")
    return min(ends, key=lambda at: at.progress, default=None)


def _joined(back: Branch, onwards: Branch) -> Branch:
    """Two halves that begin at the same state, as one branch in the direction of the second."""
    if not back.stops or not onwards.stops:
        return replace(onwards, lost=back.lost or onwards.lost)
    last = len(back.stops) - 1
    stable = back.stable[:0:-1]
    return Branch(
        back.stops[::-1] + onwards.stops[1:],
        [(stable or back.stable)[0], *stable, *onwards.stable[1:]],
        [point._replace(row=last - point.row) for point in back.points[::-1]]
        + [point._replace(row=last + point.row) for point in onwards.points],
        back.lost or onwards.lost,
    )


def mesh_errors(family: ModelFamily, points: list[Point]) -> list[float]:
    """Twice the move of each point's progress on a mesh of half the size; NaN if it is not found
    there."""
    if not points:
        return []
    with waiting("Finding the points on a finer mesh"):
        own, finer = MeshedProblem(first := family.problem_at(0.0)), MeshedProblem(refined(first))
        family = family.on(finer.problem)
        errors = [2 * abs(_moved(family, own, finer, point)) for point in points]
    if np.isnan(errors).any():
        note(
            "A point of points.csv was not found again on a mesh of half the size, so it has no "
            "error, and may belong to the mesh. Lower mesh.size.",
            code="point-not-confirmed",
        )
    return errors


def _moved(family: ModelFamily, own: MeshedProblem, finer: MeshedProblem, point: Point) -> float:
    """How far a point's progress moves on the finer mesh. Its state is corrected there within a
    plane, which is chosen so that the answer hardly depends on it."""
    last, discrete = point.last, finer.discrete
    w, across = finer.read_from(own, last.at.w), fixed_key(discrete.size)
    curve = Curve(family, w)
    if point.kind == "fold":
        lift = abs(last.tangent.w).max()
        tangent = finer.read_from(own, last.tangent.w + lift) - lift
        across = Vector(
            tangent * discrete.nodes.shares / curve.peaks[discrete.nodes.species] ** 2, 0.0
        )
    elif point.where is not None:
        across = Vector(discrete.nodes.shares * finer.read_from(own, 1.0 * point.where), 0.0)
    guess = Vector(w, last.at.progress)
    if point.kind in ("hopf", "crossing") and finer.discrete.chases:  # Taxis needs a gentle start.
        guess = guess._replace(w=w if (x := family.at(guess.progress).polished(w)) is None else x)
    if (found := curve.corrected(guess, across)) is None:
        return np.nan
    if point.kind in ("fold", "extinction"):
        return found.at.progress - last.at.progress
    there, state = family.at(found.at.progress), np.maximum(found.at.w, 0)
    values = eigenvalues_of(there, state, abs(point.eigenvalue.imag) or there.pace(state) / 10)
    target = complex(point.eigenvalue.real, abs(point.eigenvalue.imag))
    return float((values[abs(values - target).argmin()] - target).real / point.slope)
