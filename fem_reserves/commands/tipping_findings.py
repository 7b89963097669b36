"""What a bifurcation diagram says, in words."""

import numpy as np

from fem_reserves.analysis.tipping.branch import Branch, Point
from fem_reserves.analysis.tipping.diagram import Diagram
from fem_reserves.arrays import Array, Table
from fem_reserves.output.phrases import rounded, with_error
from fem_reserves.solvers.longrun.solve import MeshedProblem

_COLLAPSE = 0.5
"""A leap that leaves less than this part of the focal species is a collapse."""
_NAMED = 4


def _total(diagram: Diagram, w: Array) -> float:
    nodes = diagram.family.first.nodes
    return float((nodes.shares * w)[nodes.species == 0].sum())


def _on_the_way(diagram: Diagram) -> list[tuple[Branch, Point, float | None]]:
    """The points that a slow change of the key would meet, each with the focal species' total
    after it: NaN if that does not settle, and None if there is no leap."""
    met: list[tuple[Branch, Point, float | None]] = []
    reached, leaps = 0.0, {edge.progress: end for edge, end in diagram.leaps}
    for branch in diagram.branches:
        for point in branch.points:
            at = branch.stops[point.row].at
            if branch.stable[point.row] and at.progress > reached:
                after, reached = None, at.progress
                if end := leaps.get(at.progress):
                    after = np.nan if end.failure else float(end.means[:2].sum())
                elif point.kind == "fold":
                    after = _stable_total(diagram, at.progress + 1e-6)
                met.append((branch, point, after))
    return met


def _stable_total(diagram: Diagram, progress: float) -> float:
    """That of the first stable state which was found there."""
    for branch in diagram.branches:
        for k in np.flatnonzero(branch.stable[1:]):
            ends = sorted((x.at.progress, _total(diagram, x.at.w)) for x in branch.stops[k : k + 2])
            if ends[0][0] <= progress <= ends[1][0]:
                return float(np.interp(progress, [x for x, _ in ends], [y for _, y in ends]))
    return np.nan


def collapse_of(diagram: Diagram) -> float | None:
    """The progress at which the focal species first dies out, or falls by half at a leap."""
    for branch, point, after in _on_the_way(diagram):
        at = branch.stops[point.row].at
        gone = point.kind == "extinction" and not _total(diagram, at.w)
        if gone or (after is not None and after < _COLLAPSE * _total(diagram, at.w)):
            return at.progress
    return None


def findings(diagram: Diagram, points: Table, listed: list[tuple[Branch, Point]]) -> list[str]:
    family, met = diagram.family, _on_the_way(diagram)
    key, names, first = family.key, family.problem.names, diagram.branches[0]
    errors = {id(point): x for (_, point), x in zip(listed, points["value_error"], strict=True)}
    start, sentences = _total(diagram, first.stops[0].at.w), []
    for branch, point, after in (named := met[: _NAMED - 1] + met[_NAMED - 1 :][-1:]):
        at = branch.stops[point.row].at
        value, error = family.value(at.progress), errors.get(id(point), np.nan)
        place = with_error(value, error) if np.isfinite(error) else f"about {rounded(value)}"
        sentences.append(f"At {key} = {place} {_event(diagram, point, at.w, after)}.")
    if not met and all(first.stable):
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
    sentences += _going_back(diagram)
    if others := len(listed) - len(named):
        where = "" if met[_NAMED:] else ", which a slow change of the key would not meet"
        sentences.append(f"points.csv has {others} more{where}.")
    for branch in diagram.branches:
        if branch.lost:
            value = family.value(branch.stops[-1].at.progress) if branch.stops else family.start
            sentences.append(f"A branch was lost at {key} = {value:.4g}. {branch.lost}")
    return sentences


def _event(diagram: Diagram, point: Point, w: Array, after: float | None) -> str:
    names, total = diagram.family.problem.names, _total(diagram, w)
    species = None if point.species is None else names.species[point.species]
    if point.kind == "extinction":
        nodes = diagram.family.first.nodes
        if point.where is None or not w[nodes.species == point.species].any():
            return f"the {species} dies out, after a gradual decline"
        posed = MeshedProblem(diagram.family.problem_at(0.0))
        x, y = posed.points[(point.last.at.w * point.where)[nodes.dofs].max(axis=0).argmax()]
        return f"the {species} dies out near ({x:.3g}, {y:.3g}), and lives on elsewhere"
    if point.kind == "hopf":
        return (
            f"the populations begin to oscillate (a Hopf point), with a period of "
            f"{rounded(2 * np.pi / abs(point.eigenvalue.imag), 3)}. Cycles are not followed, and "
            "they may grow until the populations crash: run `steady` beyond it"
        )
    if point.kind == "crossing":
        if species:
            return f"the {species} becomes able to invade"
        return "the state turns unstable, and another branch crosses it, as when a pattern forms"
    opening = f"the steady state vanishes (a fold), at a {names.focal} total of {rounded(total)}"
    if after is None or np.isnan(after):
        return f"{opening}. No other was found beyond it"
    if after <= 1e-6 * total:
        return f"{opening}. Beyond it the {names.focal} collapses and dies out"
    verb = "collapses" if after < _COLLAPSE * total else "drops" if after < total else "leaps"
    return f"{opening}. Beyond it that {verb} to {rounded(after)}"


def _going_back(diagram: Diagram) -> list[str]:
    family, sentences = diagram.family, []
    for low, high in diagram.hysteresis()[:2]:
        near, far = (rounded(family.value(x)) for x in (low, high))
        cure = f"only going back as far as {near} restores it"
        if low == 0:
            cure = f"going back to {family.start:g} does not restore it"
        sentences.append(
            f"From {near} to {far} there are two stable states (hysteresis). Once the state has "
            f"tipped, {cure}."
        )
    return sentences
