"""What a result says of its own accuracy."""

import numpy as np

from fem_reserves.design.plan import Plan
from fem_reserves.output.phrases import column_name, joined, percent, rounded, with_error
from fem_reserves.runtime.arrays import Array, Table, table_from_rows
from fem_reserves.runtime.feedback import note
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.estimate import PROMISE, Target
from fem_reserves.solvers.adaptivity.loop import Adapted
from fem_reserves.solvers.scales import length_scales

_ROUNDING = 1e-10
_OUTLINE_CAUTION = 2.0
"""The bound on the error of outlines is that many times more cautious than the others."""
_FINE = 1e-3
_WIDE = 1.5
"""A bar is usually twice the error, so the promise is in doubt only from this multiple of it."""


def error_of(adapted: Adapted) -> float | None:
    return adapted.accuracy.error if adapted.accuracy else None


def errors_of(adapted: Adapted) -> dict[str, float]:
    """Of each outcome. They are NaN if a run failed."""
    unknown = dict.fromkeys(adapted.problem.names.outcomes, np.nan)
    return adapted.accuracy.final if adapted.accuracy else unknown


def indicator_of(adapted: Adapted) -> dict[str, Array]:
    if adapted.accuracy is None or not len(adapted.accuracy.indicators):
        return {}
    return {"error_indicator": adapted.accuracy.indicators}


def caveat(adapted: Adapted, target: Target | None, values: dict[str, float]) -> list[str]:
    """The first line of an answer that is less accurate than it should be. It is a warning too."""
    if (accuracy := adapted.accuracy) is None:
        return []
    names, errors = adapted.problem.names, accuracy.final
    if target and accuracy.error > target.tolerance:
        note(
            f"mesh.tolerance = {target.tolerance:g} was not met. Refining stopped at its limit, "
            f"with {adapted.passes[-1].nodes:,} nodes and a relative error of about "
            f"{accuracy.error:.2g} in {target.name}.",
            code="mesh-tolerance-not-met",
        )
    allowed = _WIDE * max(PROMISE, target.tolerance if target else 0.0)
    own, of_outlines = accuracy.relative[-1], accuracy.outlines / _OUTLINE_CAUTION
    own = np.where(own > accuracy.outlines, own, 0.0)  # Finer meshes would add nothing.
    if (worst := np.maximum(own, of_outlines)).max() <= allowed and not accuracy.doubts:
        return []
    name = names.outcomes[int(worst.argmax())]
    if doubted := [one for one in accuracy.doubts if one in names.species]:
        name = f"{doubted[0]}_total"
    low, high = max(values[name] - errors[name], 0.0), values[name] + errors[name]
    span = f"is {with_error(values[name], errors[name])}"
    if errors[name] > values[name] / 2:
        span = f"lies between {rounded(0.95 * low, 2)} and {rounded(1.05 * high, 2)}"
    text = f"The {column_name(name, names)} {span}"
    lifted = "" if target else f" mesh.tolerance = {PROMISE} lifts the limit."
    if adapted.passes and adapted.problem.time.stepper != "adaptive" and len(accuracy.bars) > 1:
        text = f"The steps may be too long. {text}. Lower time.step, or remove time.stepper."
    elif not adapted.passes:
        text = f"The chosen mesh or steps may be too coarse. {text}. Without [mesh] keys, the "
        text += "finite elements choose a mesh that suits the problem."
    elif accuracy.doubts:
        fates = f"The fate of the {joined(doubted)}" if doubted else "Whether anything settles"
        text = f"{fates} is too near to tell within the limit of work. {text}.{lifted}"
    elif own.max() <= allowed:
        size = adapted.problem.resolution.size / 4
        text = f"The outlines were simplified, and that matters here. {text}. To keep more of "
        text += f"them, set mesh.size = {size:.2g} and mesh.tolerance = {PROMISE}."
    else:
        text = f"{_past_the_limit(text, errors[name])}{lifted}"
    text += _of_units(adapted.problem)
    note(text, code="wide-error" if adapted.passes else "coarse-mesh")
    return [text]


def _past_the_limit(statement: str, error: float) -> str:
    return (
        f"Within the limit of work, not all is known to {PROMISE:.0%}. {statement}. Four times "
        f"the work might bring that to ± {rounded(error / 3, 1)}."
    )


def design_caveat(plan: Plan, tolerance: float | None) -> list[str]:
    """As `caveat`, for the best design's goal on a mesh that the tool chose."""
    (value, error), best = plan.value(plan.best), plan.best
    wide = best.mesh_error is not None and best.mesh_error > PROMISE
    if tolerance or not (wide and plan.goal.is_outcome and error > _WIDE * PROMISE * value):
        return []
    text = _past_the_limit(
        f"With the best design, {plan.goal} is {with_error(value, error)}", error
    )
    note(text := f"{text} mesh.tolerance = {PROMISE} lifts the limit.", code="wide-error")
    return [text]


def _of_units(problem: Problem) -> str:
    """The usual cause of a problem that is too fine to resolve, if it applies."""
    length, width = (
        min(length_scales(problem).values(), default=np.inf),
        problem.layout.habitat.area**0.5,
    )
    if length > _FINE * width:
        return ""
    return (
        f" Densities turn within {rounded(length, 2)} on a habitat {rounded(width, 2)} wide. Check "
        "that each species' diffusivity, taxis and fence are set for the map's units of length."
    )


def finding(adapted: Adapted, target: Target | None, when: str = "") -> list[str]:
    if not (adapted.passes and adapted.accuracy):
        return []
    first, nodes, error = adapted.passes[0].nodes, adapted.passes[-1].nodes, adapted.accuracy.error
    if target is None:
        names, relative = adapted.problem.names, adapted.accuracy.relative[:-1]
        earlier = relative[:, np.isin(names.outcomes, names.totals)].max(initial=0.0)
        text = f"Each ± is the numerical error, on a mesh of {nodes:,} nodes."
        if earlier > _WIDE * PROMISE:
            text += f" Earlier totals may be off by up to {percent(earlier)}; see errors.csv."
        return [text]
    work = f"was refined from {first:,} to" if nodes > first else "was kept at"
    short = ""
    if error > target.tolerance:
        short = f", which is over mesh.tolerance = {target.tolerance:g}"
    size = f"about {percent(error)}" if error > _ROUNDING or short else "no more than rounding"
    return [f"The mesh {work} {nodes:,} nodes. Its error in {target.name} is {size}{when}{short}."]


def beside_uniform(adapted: Adapted, target: Target, problem: Problem, runs: Table) -> Table:
    """The passes, and the mesh levels among the `runs`. Errors are measured from the extrapolation
    of the last pass's two meshes."""
    if adapted.accuracy is None:
        return {}
    last = adapted.accuracy.comparison
    best = (4 * last.fine.measures[-1] - last.coarse.measures[-1]) / 3
    size, names = target.size(best) or np.inf, problem.names
    found = [("adaptive", *one) for one in adapted.passes]
    for k in np.flatnonzero(runs["refinement"] == "mesh"):
        measures = np.array([runs[x][k] if x in runs else np.nan for x in names.measures])
        found.append(("uniform", runs["unknowns"][k] // len(names.species), np.nan, measures))
    return table_from_rows(
        [
            {"refinement": kind, "nodes": nodes, "value": target.value(measures)}
            | {"error": abs(target.value(measures) - target.value(best)) / size}
            | {"estimate": estimate}
            for kind, nodes, estimate, measures in found
        ]
    )
