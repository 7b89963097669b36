"""What a bifurcation diagram says, in words."""

from itertools import pairwise

import numpy as np

from fem_reserves.analysis.tipping.branch import Branch, Point
from fem_reserves.analysis.tipping.diagram import Diagram
from fem_reserves.output.phrases import rounded, with_error
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.solvers.longrun.solve import MeshedProblem

_COLLAPSE = 0.5
"""A leap that leaves less than this part of the focal species is a collapse."""
_BYSTANDER = 0.05
"""A species hardly takes part in a leap if its change is under this part of another's."""
_NAMED = 4


def _totals(diagram: Diagram, w: Array) -> Array:
    nodes = diagram.family.first.nodes
    return np.bincount(nodes.species, nodes.shares * w)


def _total(diagram: Diagram, w: Array) -> float:
    return float(_totals(diagram, w)[0])


def _on_the_way(diagram: Diagram) -> list[tuple[Branch, Point, Array | None]]:
    """The points that a slow change of the key would meet, each with the species' totals after it:
    NaN if they do not settle, and None if there is no leap. A point at which a branch begins lies
    behind a population that lands on that branch."""
    passed: list[tuple[Branch, Point, Array | None]] = []
    reached, leaps = 0.0, {edge.progress: end for edge, end in diagram.leaps}
    discrete = diagram.family.first
    for branch in diagram.branches:
        for point in branch.points:
            at = branch.stops[point.row].at
            before, beyond = [*branch.stable, False][point.row : point.row + 2]
            calms = beyond and point.kind == "hopf"
            if point.row and (before or calms) and at.progress > reached:
                after, reached = None, at.progress
                if end := leaps.get(at.progress):
                    after = discrete.names.totals_of(end.means)[: discrete.count]
                elif point.kind == "fold":
                    after = _stable_totals(diagram, at.progress + 1e-6)
                passed.append((branch, point, after))
    return passed


def _stable_totals(diagram: Diagram, progress: float) -> Array:
    """The species' totals in the first stable state that was found at this progress, or NaN."""
    for branch in diagram.branches:
        for k in np.flatnonzero(branch.stable[1:]):
            low, high = sorted((x.at for x in branch.stops[k : k + 2]), key=lambda x: x.progress)
            if low.progress <= progress <= high.progress:
                part = (progress - low.progress) / (high.progress - low.progress or 1.0)
                return _totals(diagram, low.w + part * (high.w - low.w))
    return np.full(diagram.family.first.count, np.nan)


def collapse_of(diagram: Diagram) -> float | None:
    """The progress at which the focal species first dies out, or falls by half at a leap."""
    for branch, point, after in _on_the_way(diagram):
        at = branch.stops[point.row].at
        gone = point.kind == "extinction" and not _total(diagram, at.w)
        if gone or (after is not None and after[0] < _COLLAPSE * _total(diagram, at.w)):
            return at.progress
    return None


def findings(diagram: Diagram, points: Table, listed: list[tuple[Branch, Point]]) -> list[str]:
    family, passed = diagram.family, _on_the_way(diagram)
    key, names, first = family.key, family.problem.names, diagram.branches[0]
    errors = {id(point): x for (_, point), x in zip(listed, points["value_error"], strict=True)}
    start, sentences = _total(diagram, first.stops[0].at.w), []
    for branch, point, after in (named := passed[: _NAMED - 1] + passed[_NAMED - 1 :][-1:]):
        at = branch.stops[point.row].at
        value, error = family.value(at.progress), errors.get(id(point), np.nan)
        place = with_error(value, error) if np.isfinite(error) else f"about {rounded(value)}"
        sentences.append(f"At {key} = {place} {_event(diagram, branch, point, after)}.")
    if not passed and all(first.stable):
        reached, total = family.value(first.stops[-1].at.progress), first.stops[-1].at.w
        sentences.append(
            f"There is no tipping point for {key} from {family.start:g} to {rounded(reached)}. The "
            f"{names.focal} total goes smoothly from {rounded(start)} to "
            f"{rounded(_total(diagram, total))}."
        )
    if diagram.began != "steady":
        sentences.insert(
            0,
            f"At the scenario's {key} = {family.start:g} the populations do not settle, so the "
            "branch begins at an unstable steady state among their swings.",
        )
    elif not start:
        sentences.insert(0, f"The {names.focal} dies out at {key} = {family.start:g} already.")
    sentences += _unplaced(diagram) + _going_back(diagram)
    if others := len(errors.keys() - {id(point) for _, point, _ in named}):
        where = "" if passed[_NAMED:] else ", which a slow change of the key would not meet"
        sentences.append(f"points.csv has {others} more point{'s' if others > 1 else ''}{where}.")
    for branch in diagram.branches:
        if branch.lost:
            value = family.value(branch.stops[-1].at.progress) if branch.stops else family.start
            sentences.append(f"A branch was lost at {key} = {value:.4g}. {branch.lost}")
    return sentences


def reserve_lost(diagram: Diagram, point: Point) -> str:
    """The name of that in which a population was densest before it died out there, if any."""
    if point.kind != "extinction" or point.where is None:
        return ""
    problem = diagram.family.problem_at(0.0)
    lost = diagram.family.first.at_corners(point.last.at.w * point.where).sum(axis=(0, 2))
    region = problem.mesh.region[lost.argmax()]
    return problem.layout.reserves[region - 1].name if region else ""


def _event(diagram: Diagram, branch: Branch, point: Point, after: Array | None) -> str:
    w = branch.stops[point.row].at.w
    names, totals = diagram.family.problem.names, _totals(diagram, w)
    species = None if point.species is None else names.species[point.species]
    if point.kind == "extinction":
        nodes = diagram.family.first.nodes
        if point.where is None or not w[nodes.species == point.species].any():
            return f"the {species} dies out, after a gradual decline"
        if name := reserve_lost(diagram, point):
            return f"the {species} dies out in the reserve with {name}, and lives on elsewhere"
        posed = MeshedProblem(diagram.family.problem_at(0.0))
        x, y = posed.points[(point.last.at.w * point.where)[nodes.dofs].max(axis=0).argmax()]
        return f"the {species} dies out near ({x:.3g}, {y:.3g}), and lives on elsewhere"
    if point.kind == "hopf":
        period = rounded(2 * np.pi / abs(point.eigenvalue.imag), 3)
        if not branch.stable[point.row]:
            return (
                f"the steady state becomes stable (a Hopf point), and small oscillations, with a "
                f"period of {period}, die away. Large ones may last: run `steady` beyond it"
            )
        return (
            f"the populations begin to oscillate (a Hopf point), with a period of {period}. "
            "Cycles are not followed, and they may grow until the populations crash: run `steady` "
            "beyond it"
        )
    if point.kind == "crossing":
        opening = "the state turns unstable, and another branch crosses it, as when a pattern forms"
        if species:
            opening = f"the {species} becomes able to invade"
        if after is not None and after[0] < _COLLAPSE * totals[0]:
            return f"{opening}. {_leap(names.focal, totals[0], after[0])}"
        return opening
    opening = "the steady state vanishes (a fold)"
    if after is None or np.isnan(after[0]):
        return (
            f"{opening}, at a {names.focal} total of {rounded(totals[0])}. No other was found "
            "beyond it"
        )
    # It is told of the focal species, unless that hardly takes part.
    changes = abs(after - totals) / (np.maximum(after, totals) + 1e-300)
    s = int(changes.argmax()) if changes[0] < _BYSTANDER * changes.max() else 0
    return (
        f"{opening}, at a {names.species[s]} total of {rounded(totals[s])}. "
        f"{_leap(names.species[s], totals[s], after[s])}"
    )


def _leap(species: str, total: float, after: float) -> str:
    if after <= 1e-6 * total:
        return f"Beyond it the {species} collapses and dies out"
    verb = "collapses" if after < _COLLAPSE * total else "drops" if after < total else "leaps"
    return f"Beyond it the {species} total {verb} to {rounded(after)}"


def _unplaced(diagram: Diagram) -> list[str]:
    """Steps in which the stability changes, although no point was found."""
    sentences = []
    for branch in diagram.branches:
        rows = {point.row for point in branch.points}
        for k, ends in enumerate(pairwise(branch.stops)):
            if not rows & {k, k + 1} and bool(ends[0].unstable) != bool(ends[1].unstable):
                near, far = (rounded(diagram.family.value(end.at.progress)) for end in ends)
                sentences.append(
                    f"The stability changes between {near} and {far}, at a point that could not be "
                    "located. Try a narrower range."
                )
    return sentences[:2]


def _going_back(diagram: Diagram) -> list[str]:
    family, sentences = diagram.family, []
    for low, high in diagram.hysteresis()[:2]:
        near, far = (rounded(family.value(x)) for x in (low, high))
        cure = f"only going back as far as {near} restores it"
        if low == 0:
            cure = f"going back to {family.start:g} does not restore it"
        sentences.append(
            f"From {near} to {far} there is more than one stable state (hysteresis). "
            f"Once the state has tipped, {cure}."
        )
    return sentences
