"""Why a run cannot go on: the term that has no finite value, or the species that blows up."""

from typing import NamedTuple

import numpy as np

from fem_reserves.model.outcomes import Names
from fem_reserves.model.reaction import Reaction
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.solution import Stopped

_HUGE = 1e100
_NUDGES = (0.0, 1e-9, -1e-9, 1e-6, -1e-6, 1e-3, -1e-3)
"""A solver stalls just short of the density at which a term fails."""
_LEAP = 30.0
"""A term that grows this many times within a thousandth of a density is near a pole."""
_BRINK = 1e6
"""A density that would double this many times over in the time so far is blowing up."""


class Snapshot(NamedTuple):
    """The densities and the coefficients of the reactions at some places, at one time. The places
    are not known on a mesh that many designs share."""

    reaction: Reaction
    names: Names
    time: float
    densities: Array
    coefficients: Array
    points: Array | None

    def _place(self, k: int) -> str:
        return "" if self.points is None else " at ({:.4g}, {:.4g})".format(*self.points[k])

    @np.errstate(all="ignore")
    def not_finite(self, nudges: int = len(_NUDGES)) -> Stopped | None:
        """The term that has no value at these densities, or at any that are very near; or the
        blow-up that they are on the brink of."""
        w, count = self.densities, len(self.densities)
        if w.max() > 1e-20 * _HUGE and self.fastest()[1] > 0:  # Any term would overflow.
            return self.blow_up()
        for nudge, moved in ((x, s) for x in _NUDGES[:nudges] for s in range(count if x else 1)):
            near = w * (1 + nudge * (np.arange(count) == moved))[:, None]
            for term, name in enumerate(self.reaction.terms):
                c = self.reaction.only(term, self.coefficients)
                rates, own = self.reaction.rates(near, c).at(near), self.reaction.rates(w, c).at(w)
                pole = (abs(own) > _LEAP * abs(rates)) & (
                    abs(own) * self.time > 1e4 * w.max(initial=0)
                )
                for s, k in np.argwhere(~(abs(rates) < _HUGE) | pole)[:1]:
                    state = zip(self.names.species, w[:, k], strict=True)
                    return Stopped(
                        f"The term {name!r} of {self.names.species[s]} is not finite at t = "
                        f"{self.time:.4g}{self._place(k)}, where "
                        f"{', '.join(f'{kind} = {x:.6g}' for kind, x in state)}. Look in it for a "
                        "division by 0, a root or logarithm of a negative number, or growth "
                        "without a limit."
                    )
        return self.blow_up() if self.fastest()[1] * self.time > _BRINK else None

    def _densest(self) -> tuple[int, int]:
        """The species and the place."""
        return divmod(int(self.densities.argmax()), self.densities.shape[1])

    def fastest(self) -> tuple[str, float]:
        """The densest species, and its per-capita rate where it is densest."""
        s, k = self._densest()
        w, c = self.densities[:, [k]], self.coefficients[:, [k]]
        return self.names.species[s], float(self.reaction.rates(w, c).at(w)[s, 0] / w[s, 0])

    @np.errstate(all="ignore")
    def _driver(self) -> str:
        """The largest term of the densest species, where it is densest."""
        (s, k), reaction = self._densest(), self.reaction
        w, c = self.densities[:, [k]], self.coefficients[:, [k]]
        terms = range(len(reaction.terms))
        gains = [reaction.rates(w, reaction.only(term, c)).at(w)[s, 0] for term in terms]
        return f"Its term {reaction.terms[int(np.argmax(gains))]!r} drives it{self._place(k)}."

    def blow_up(self) -> Stopped:
        """With the time that is left if growth goes as the square of the density."""
        species, rate = self.fastest()
        time = self.time + 1 / rate if rate > 0 else self.time
        digits = f"{time:#.3g}".rstrip(".") if time < 999.5 else f"{time:.0f}"
        remedy = f"{self._driver()} {self.reaction.blow_up_remedy}"
        return Stopped(
            f"Blow-up at t = {digits}: the {species} density grows without bound. {remedy}", time
        )
