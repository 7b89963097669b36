"""The state in which a run with time.from_steady begins: the long run of what existed before it."""

from dataclasses import replace

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.feedback import listing, note
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.solve import LongRun, long_run
from fem_reserves.solvers.longrun.states import Settled

_SETTLING = 5.0
"""A reserve has settled after this many times the slowest disturbance's time of decay."""
JUST_BEFORE = 1 - 1e-7
"""The part of a period that ends before the events of the next."""


def steady_past(problem: Problem, store: Checkpoints) -> LongRun:
    """By linear finite elements. Its state is that from before any events at `time.start`."""
    found = long_run(problem.past(), store.within("past"))
    settled = replace(found.settled, state=before_the_start(found.march, found.settled))
    assert settled.eigenvalue is not None
    largest = found.posed.discrete.largest(settled.state if settled.mean is None else settled.mean)
    warn_of_past(problem, largest, -settled.eigenvalue.real)
    return replace(found, settled=settled)


def before_the_start(march: March, settled: Settled) -> Array:
    """Raises `ComputationError` unless the long run is steady, or has the model's own period."""
    require_steady(settled)
    if settled.period is None:
        return settled.state
    return march.reach(march.time + JUST_BEFORE * settled.period)


def require_steady(settled: Settled) -> None:
    """Nothing says at which phase of a cycle a run should begin, and its result depends on that."""
    if settled.eigenvalue is not None:
        return
    if settled.period is not None:
        raise no_steady_past(f"is a cycle with a period of {settled.period:.3g}, of unknown phase")
    if settled.failure:
        raise no_steady_past(f"fails. Counting time from 0: {settled.failure.rstrip('.')}")
    raise no_steady_past("does not settle")


def no_steady_past(fate: str) -> ComputationError:
    return ComputationError(
        "time.from_steady has no steady state to begin in: the long run of what existed before "
        f"time.start {fate}. Remove time.from_steady, and give the densities at time.start in "
        "`initial`."
    )


def warn_of_past(problem: Problem, largest: Array, rate: float) -> None:
    """From each species' `largest` density, and the `rate` at which the state is approached."""
    start, layout = problem.time.start, problem.layout
    for name, density in zip(problem.names.species, largest, strict=True):
        if not density > 0:
            note(
                f"time.from_steady: the {name} dies out in the long run of what existed before "
                f"t = {start:g}, so the run begins with none, and no reserve can bring it back. If "
                "some were left then, remove time.from_steady and give them in `initial`.",
                code="extinct-before-start",
                subject=name,
            )
    recent = {
        reserve.name: since
        for reserve, since in zip(layout.reserves, layout.since, strict=False)
        if 0 < start - since < _SETTLING / (rate + 1e-300)
    }
    if recent:
        note(
            f"time.from_steady takes as settled reserves that are too young for that at "
            f"t = {start:g}: {listing(list(recent), 4)}. To follow them from their opening, set "
            f"time.start = {min(recent.values()):.10g}.",
            code="young-reserves",
        )
