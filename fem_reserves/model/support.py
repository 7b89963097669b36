"""The processes that a model can have, so that a discretisation can say which it supports.

Each discretisation lists those that it can solve. A process that is added here is therefore refused
by all of them until they list it, and none can leave it out silently.
"""

from collections.abc import Collection
from enum import StrEnum

from fem_reserves.model.description import Model
from fem_reserves.runtime.errors import InputError


class Process(StrEnum):
    """Each value is what a message calls it. Every model has local reactions and fences, and every
    linear flux comes down to the first three."""

    DIFFUSION = "diffusion"
    VELOCITY = "a current"
    POTENTIAL = "a preference for habitat"
    TAXIS = "taxis"
    OPEN_BOUNDARY = "an open boundary"
    DISPLACED_HARVEST = "a displaced harvest"
    CHANGE = "events or coefficients that change in time"


def unsupported(model: Model, supported: Collection[Process]) -> list[Process]:
    """The processes that the model has, and that are not among those `supported`."""
    present = {
        Process.DIFFUSION: any(side.diffusivity != 0 for x in model.species for side in x.sides),
        Process.VELOCITY: model.drifts,
        Process.POTENTIAL: model.prefers,
        Process.TAXIS: any(any(model.speeds(*pair)) for pair in model.taxis_pairs),
        Process.OPEN_BOUNDARY: model.openness != 0,
        Process.DISPLACED_HARVEST: any(x.harvest_displaced for x in model.species),
        Process.CHANGE: model.course is not None,
    }
    return [process for process in Process if present[process] and process not in supported]


def require_support(model: Model, supported: Collection[Process], method: str, remedy: str) -> None:
    """Refuse a model that has any other process. `method` is the subject of the message, as in
    "The grid method", and `remedy` is its last sentence."""
    if missing := unsupported(model, supported):
        raise InputError(f"{method} cannot solve a model with {' or '.join(missing)}. {remedy}")
