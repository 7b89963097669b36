"""Implicit-explicit (IMEX) steps of fourth order, which seldom need a factorisation.

The scheme is Kennedy and Carpenter's additive Runge–Kutta pair ARK4(3)6L[2]SA (Applied Numerical
Mathematics 44, 2003). It takes the linear transport implicitly, and the reactions explicitly.
Each of its five implicit stages solves with the same matrix, M + Δt L/4, in which the species are
apart. Lengths of step come from a short ladder, so that one factorisation serves many steps.
"""

from collections.abc import Sequence
from functools import cached_property
from math import ceil, floor, inf, log2

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.operator import Operator
from fem_reserves.solvers.stepping.control import LARGEST, Control
from fem_reserves.solvers.stepping.scheme import ROUNDING, Applied, Attempt, History


def _tableau(*rows: list[float]) -> Array:
    return np.array([[*row, *[0.0] * (6 - len(row))] for row in ([], *rows)])


GAMMA = 1 / 4
EXPLICIT = _tableau(
    [1 / 2],
    [13861 / 62500, 6889 / 62500],
    [-116923316275 / 2393684061468, -2731218467317 / 15368042101831,
     9408046702089 / 11113171139209],
    [-451086348788 / 2902428689909, -2682348792572 / 7519795681897,
     12662868775082 / 11960479115383, 3355817975965 / 11060851509271],
    [647845179188 / 3216320057751, 73281519250 / 8382639484533, 552539513391 / 3454668386233,
     3354512671639 / 8306763924573, 4040 / 17871],
)  # fmt: skip
IMPLICIT = _tableau(
    [1 / 4, GAMMA],
    [8611 / 62500, -1743 / 31250, GAMMA],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, GAMMA],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768,
     2285395 / 8070912, GAMMA],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, GAMMA],
)  # fmt: skip
WEIGHTS, NODES = IMPLICIT[-1], IMPLICIT.sum(axis=1)
EMBEDDED = np.array(
    [4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912,
     -3700637 / 11593932, 61727 / 225920]
)  # fmt: skip
"""The weights of a third-order solution. Its distance from the other estimates the error."""
_BOTH = np.stack([EXPLICIT, IMPLICIT], axis=2).reshape(6, 12)
_ERROR = np.repeat(WEIGHTS - EMBEDDED, 2)

_FASTEST_DECAY = 3.0
"""The most Δt × the reactions' rate of decay. The scheme is stable up to 4.2."""
_RUNGS_PER_DOUBLING = 2
_NEAR = 12
"""Within so many steps of a time to land on, they leave the ladder and divide what is left."""
_WORTH_CHANGING = 1.6
"""A step is lengthened only by at least this factor, since that may cost a factorisation."""
NUDGE = 1e-3
"""The part of the global error by which a step is repeated off its course, to linearise it."""


class Stages:
    """Steps from several states at once, each with its own of the `operators`. They share the
    factors of the first. It keeps the last step's stage `values`, and the `terms` of their
    reactions. `slopes` has each stage's explicit part of f, and then its implicit part."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators, self.values, first = operators, list[Array](), operators[0]
        self.slopes = np.empty((12, len(operators), first.discrete.size))
        terms, points = len(first.reaction.structure.terms), len(first.weight)
        self.terms = np.empty((len(operators), 6, terms, points))

    def step(self, time: float, w: Array, length: float, near: "Stages | None" = None) -> Array:
        """`w` has a row for each state. Operators that differ a little from that of a step which
        is `near` use its factors instead, to correct its values. That is exact to first order."""
        span, weights, flat = GAMMA * length, length * _BOTH, self.slopes.reshape(12, -1)
        parts = [operator.splitting for operator in self.operators]
        solve = (near or self).operators[0].splitting.solver(span)
        start = np.array([part.times_mass(row) for part, row in zip(parts, w, strict=True)])
        self.values = [w]
        self._set_slopes(0, time, span, None)
        for k in range(1, 6):
            right = (weights[k, : 2 * k] @ flat[: 2 * k]).reshape(w.shape)
            right += start
            if near is None:
                self.values.append(solve(right))
            else:
                guess = near.values[k][0]
                left = [part.times_mass(guess) + span * (part.losses @ guess) for part in parts]
                self.values.append(guess + solve(right - left))
            self._set_slopes(k, time + NODES[k] * length, span, right)
        rest = (length * (WEIGHTS - EXPLICIT[-1]) @ flat[::2]).reshape(w.shape)
        rests = [part.over_mass(row) for part, row in zip(parts, rest, strict=True)]
        return np.asarray(self.values[-1] + rests)

    def _set_slopes(self, k: int, time: float, span: float, right: Array | None) -> None:
        for row, operator in enumerate(self.operators):
            w, splitting = self.values[k][row], operator.splitting
            explicit, implicit = self.slopes[2 * k, row], self.slopes[2 * k + 1, row]
            if right is None:
                np.negative(splitting.losses @ w, out=implicit)
            else:  # From the stage's own equation, which keeps its digits where L is huge.
                np.subtract(splitting.times_mass(w), right[row], out=implicit)
                implicit *= 1 / span
            operator.set_time(time)
            explicit[:] = operator.reactions(w, self.terms[row, k])
            if splitting.remainder:
                explicit += splitting.remainder(w)
            if operator.growth is not None:
                explicit += splitting.times_mass(operator.growth * w)

    def error(self, length: float) -> Array:
        """Of the first state."""
        return self.operators[0].splitting.over_mass(length * _ERROR @ self.slopes[:, 0])


class Imex:
    """`length` is that of the last attempt."""

    most_growth = 8.0

    def __init__(self, operator: Operator, control: Control, now: History) -> None:
        self._operator, self._control, self._now = operator, control, now
        self._others: Stages | None = None
        self.length, self.factorisations = 0.0, 0

    @cached_property
    def _own(self) -> Stages:
        return Stages([self._operator] * (1 if self._now.drift is None else 2))

    def _choose(self, wanted: float, longest: float, left: float) -> float:
        """The last length if it will still do, and else one from the ladder."""
        most, last = max(min(wanted, longest), 1e-300), self.length
        keeps = last <= min(wanted / 0.9, longest) and most < _WORTH_CHANGING * last
        if left > _NEAR * most:
            rung = floor(_RUNGS_PER_DOUBLING * log2(most))
            return last if keeps else float(2 ** (rung / _RUNGS_PER_DOUBLING))
        if keeps and abs(left - round(left / last) * last) < 1e-9 * left:
            return last
        # Rounded, so that equal spans of time get the same length to the last bit.
        return float(f"{left / max(ceil(left / most * (1 - 1e-9)), 1):.11g}")

    def attempt(self, wanted: float, longest: float, limit: float, fixed: bool) -> Attempt:
        control, self._start, self._time = self._control, self._now.levels[0], self._now.times[0]
        left = limit - self._time
        self.length = length = self._choose(wanted, inf if fixed else longest, left)
        time = limit if length > left * (1 - 1e-7) else self._time + length
        starts = [self._start]
        if self._now.drift is not None:
            starts.append(self._start + NUDGE * self._now.drift[0])
        self._ends = self._own.step(self._time, np.array(starts), length)
        w = self._ends[0]
        self.factorisations = self._operator.splitting.factorisations
        sizes = control.sizes(w)
        if control.rules.positive and not w.min() >= 0:
            # Above first order no scheme keeps every sign, in the far tail of an invasion least.
            species = self._operator.discrete.nodes.species
            if not (w >= -ROUNDING * sizes.species[species, LARGEST]).all():
                return Attempt(time)
            sizes = control.sizes(w := abs(w))
        control.set_floors(sizes)
        self._error = self._own.error(length)
        return Attempt(time, w, self._now.directions, sizes, self._error, order=4)

    def applied(self) -> Applied:
        """Both parts of f have the same weights, and the budget's transport is linear."""
        own, reaction = self._own, self._operator.reaction
        terms = np.zeros((len(reaction.terms), reaction.structure.species, own.terms.shape[3]))
        means = (WEIGHTS @ own.terms[0].reshape(6, -1)).reshape(own.terms.shape[2:])
        for (s, term), mean in zip(reaction.structure.terms, means, strict=True):
            terms[term, s] = mean
        return Applied(0.0, self.length, terms, self.mean)

    @property
    def mean(self) -> Array:
        """The state's, over the last step."""
        return np.asarray(WEIGHTS @ [w[0] for w in self._own.values])

    def carry(self) -> Array:
        self._now.third = None
        return np.asarray((self._ends[1] - self._ends[0]) / NUDGE + self._error)

    def differentiate(self, others: Sequence[Operator], changes: Array, before: Array) -> Array:
        if self._others is None or self._others.operators is not others:
            self._others = Stages(others)
        ends = self._others.step(self._time, self._start + changes, self.length, self._own)
        return np.asarray(ends - self._ends[0])


def stable_step(operator: Operator, w: Array, tolerance: float) -> float:
    """The longest step at which the explicit part is stable, and at which a disturbance too small
    for any error estimate grows or oscillates at its own rate. At the default tolerance that rate
    is then right to 0.1%."""
    rates, own = operator.rates(w).jacobian, np.arange(operator.discrete.count)
    decay, rates[own, own] = max(-rates[own, own].min(), 0.0), np.maximum(rates[own, own], 0.0)
    growth = _spectral_radius(abs(rates))
    if operator.growth is not None:
        growth += float(abs(operator.growth).max())
    if remainder := operator.splitting.remainder:
        decay += remainder.fastest(w)
    angle = min((1000 * tolerance) ** (1 / 5), 1.5)
    fastest = max(growth / angle, (growth + decay) / _FASTEST_DECAY)
    return 1 / float(fastest + 1e-300) if fastest < inf else 0.0


def _spectral_radius(matrices: Array) -> float:
    """The largest among matrices with no negative entry, as (n, n, places), by the power method.
    Unlike a norm, it does not depend on the unit in which each species is counted."""
    largest = float(matrices.max())
    if len(matrices) == 1 or not 0 < largest < inf:
        return largest
    matrices, powers = matrices / largest, [np.ones(matrices.shape[1:])]
    for _ in range(6):
        powers.append(np.einsum("ijp,jp->ip", matrices, powers[-1]))
    # Over two iterations, since a predator and its prey pass a disturbance back and forth.
    ratios = powers[-1].max(axis=0) / (powers[-3].max(axis=0) + 1e-300)
    return largest * float(np.sqrt(ratios.max()))
