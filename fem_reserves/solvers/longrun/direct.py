"""The one rule by which a direct solve may stand for the long run.

The long run is where a march from the initial data ends. A direct solve is far cheaper, but its
long steps can lose a population on the way, and it can land on a saddle. So a population that was
lost where it could grow is restocked, and the solve is repeated more gently. A state that is then
not stable is refused, and the caller marches.
"""

from collections.abc import Callable

from fem_reserves.model.viability import Viability
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.newton import System, assign, relax
from fem_reserves.solvers.fem.spectrum import growing_modes

FAILED, DOUBTFUL, FOUND = range(3)
GENTLER = 16.0
"""How much shorter the first pseudo-step of a second try is."""
_LOST, _NO_RECRUITS = 0.01, 1e-9
_PLENTY = 16.0
"""A predator of a pocket into which prey leak is lost again, unless it starts from too many."""


@kernel
def restock(dofs: Array, per_capita: Array, viability: Viability, guess: Array, w: Array) -> bool:
    """Where a consumer has lost nearly all of its guess and yet could grow, put in plenty of it,
    and no more than the guess of the others. Whether there was such a place. A stage that is
    supplied by others cannot tell by itself whether it could grow. A species that needs no other is
    left alone: its loss is a real one, as from a reserve that is too small."""
    found = False
    for n in range(dofs.shape[1]):
        lost = 0
        for s in range(len(dofs)):
            part = w[dofs[s, n]] / guess[dofs[s, n]]
            could_grow = per_capita[s, n] > 0 and not viability.self_reliant[s]
            if (part < _LOST and could_grow) or (part < _NO_RECRUITS and viability.supplied[s]):
                lost |= 1 << s
        for s in range(len(dofs) if lost else 0):
            i, found = dofs[s, n], True
            w[i] = _PLENTY * guess[i] if lost >> s & 1 else min(w[i], guess[i])
    return found


@inner
def seek(
    system: System,
    viability: Viability,
    guess: Array,
    w: Array,
    z: Array,
    span: float,
    tolerance: float,
    patient: bool,
) -> int:
    """Fill `w` with a steady state. It is DOUBTFUL if a population was lost both times. Only a
    `patient` one tries again after a solve that did not converge."""
    outcome, dofs = FAILED, system.nodes.dofs
    for attempt in range(2):
        if relax(system, w, z, span / GENTLER**attempt, tolerance):
            stocked = w if attempt == 0 else w.copy()
            if not restock(dofs, system.rates[1], viability, guess, stocked):
                outcome = FOUND
                break
            outcome = FAILED if attempt == 0 else DOUBTFUL
        elif patient:
            assign(guess, w)
        else:
            break
    return outcome


def steady_from(
    discrete: DiscreteProblem, guess: Array, span: float, tolerance: float, patient: bool = True
) -> Array | None:
    """A steady state, whose stability is still to be checked. `span` is the first pseudo-step."""
    assert discrete.changer is None
    guess, viability = discrete.possible(guess), discrete.viability
    w, z = guess.copy(), discrete.no_directions()
    found = seek(discrete.system, viability, guess, w, z, span, tolerance, patient)
    return None if found == FAILED else w


def stable_state(
    discrete: DiscreteProblem,
    guess: Array,
    span: float,
    tolerance: float,
    rate: float,
    discarded: Callable[[Array], bool] | None = None,
    quick: bool = False,
) -> Array | None:
    """None if a march is needed. `rate` is that of a typical approach to the state. One that
    the caller has `discarded` is not worth the check of its stability. A `quick` solve gives
    up sooner. It also accepts a state about which the populations oscillate, as a guess at their
    means."""
    w = steady_from(discrete, guess, span, tolerance, patient=not quick)
    if w is None or (discarded and discarded(w)):
        return w
    growing = growing_modes(discrete, w, rate)
    return w if not len(growing) or (quick and growing.imag.all()) else None
