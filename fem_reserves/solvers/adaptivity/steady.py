"""The long run, on a mesh that is refined to a tolerance."""

from dataclasses import replace

import numpy as np

from fem_reserves.geometry.refining import Nested
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.feedback import note, quiet, waiting
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.indicators import carried, indicators
from fem_reserves.solvers.adaptivity.loop import Adapted, ErrorEstimate, Target, adapt, on_mesh
from fem_reserves.solvers.adaptivity.yardstick import yardstick
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.spectrum import growing_modes, stability
from fem_reserves.solvers.longrun.settling import Settled, settle
from fem_reserves.solvers.longrun.solve import LongRun, MeshedProblem, long_run


def adapted_long_run(
    problem: Problem, target: Target | None, store: Checkpoints | None = None, marched: bool = False
) -> Adapted[LongRun]:
    """With no target it is `long_run`. The march that picks the state is on the first mesh, unless
    the state cannot be carried on from there."""
    first = long_run(problem, store, marched)
    if target is None:
        return Adapted(problem, first, None)
    with waiting("Refining the mesh"), quiet():
        now = adapt(
            first.posed.problem, target, first, lambda _, x: estimate_of(x, target), _carried
        )
        found, settled = now.found, now.found.settled
        if found is not first and _is_isolated(settled):
            assert settled.eigenvalue is not None
            leading, ripple = stability(
                found.posed.discrete, settled.state, abs(settled.eigenvalue)
            )
            now.found = replace(found, settled=replace(settled, eigenvalue=leading, ripple=ripple))
            if leading.real >= 0:
                again = long_run(now.problem, marched=True)
                rest = adapt(
                    now.problem, target, again, lambda _, x: estimate_of(x, target), _marched
                )
                now = replace(rest, passes=now.passes[:-1] + rest.passes)
    if now.found.settled.kind == "unsettled" and not now.found.settled.failure:
        note(
            "mesh.tolerance needs a steady state or a cycle, so the mesh's error is not known.",
            code="mesh-error-unknown",
        )
    return now


def _is_isolated(settled: Settled) -> bool:
    return settled.kind == "steady" and not settled.neutral


def _marched(problem: Problem, *_: object) -> LongRun:
    return long_run(problem, marched=True)


def _continued(
    discrete: DiscreteProblem, guess: Array, before: LongRun, precision: float
) -> Settled | None:
    """None if only a march can tell. A species that died out on a coarser mesh may live on this."""
    settled = before.settled
    if not _is_isolated(settled) or (w := discrete.polished(guess, precision)) is None:
        return None
    assert settled.eigenvalue is not None
    if ((discrete.largest(w) > 0) != (discrete.largest(guess) > 0)).any():
        return None
    if not discrete.largest(w).all() and len(growing_modes(discrete, w, abs(settled.eigenvalue))):
        return None
    return replace(settled, state=w, means=discrete.measure(w))


def _carried(problem: Problem, before: LongRun, finer: Nested) -> LongRun:
    posed = MeshedProblem(problem)
    guess = carried(before.posed.discrete, posed.discrete, finer, before.settled.state)
    if (settled := _continued(posed.discrete, guess, before, 1e-7)) is None:
        return _marched(problem)
    return replace(before, posed=posed, settled=settled)


def estimate_of(found: LongRun, target: Target) -> ErrorEstimate | None:
    """None unless it is a steady state or a cycle."""
    coarse, settled = found.posed, found.settled
    if settled.kind == "unsettled":
        return None
    nested = yardstick(coarse.problem, coarse.discrete, settled.state)
    fine = MeshedProblem(on_mesh(coarse.problem, nested.mesh))
    lifted = carried(coarse.discrete, fine.discrete, nested, settled.state)
    better = _continued(fine.discrete, lifted, found, min(target.tolerance / 10, 1e-4))
    memory, about = 0.0, lifted if better is None else better.state
    if better is None:
        better, memory = settle(fine.march(), ripples="ignored"), fine.discrete.pace(lifted)
    if better.failure:
        return None
    size = max(target.size(x.means) for x in (settled, better)) or np.inf
    change = (target.value(better.means) - target.value(settled.means)) / size
    slopes, states = target.slopes(better.means) / size, (settled.state, about)
    parts = indicators((coarse.discrete, fine.discrete), nested, states, slopes, memory)
    return ErrorEstimate.of(change if change == change else 0.0, parts, settled.means, better.means)
