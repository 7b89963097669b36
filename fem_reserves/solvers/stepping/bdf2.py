"""Variable-step BDF2, which is second order and L-stable, with Newton's method on all species.

Steps are chosen so that the history is not negative; then neither is the P1 solution.
"""

from collections.abc import Sequence
from math import inf, isnan, prod, sqrt
from typing import NamedTuple

import numpy as np

from fem_reserves.model.viability import TRACE
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import kernel
from fem_reserves.solvers.fem.newton import newton
from fem_reserves.solvers.fem.operator import Operator
from fem_reserves.solvers.fem.steep import SteepNewton
from fem_reserves.solvers.stepping.control import LARGEST, NEWTON_SHARE, NORM, Control
from fem_reserves.solvers.stepping.scheme import ROUNDING, Applied, Attempt, History, next_time

ITERATIONS = 25
_MOST_DECLINE, _MOST_GROWTH = 25.0, 1.0
"""The logarithm of a rare population may change by this much in a step."""
_LEAST_MOMENTUM = 0.05
"""If less of the last change may be carried on, backward Euler is better than a shorter step."""
_LONGEST_RATIO = 5
"""Of one step to the last, as after a short one up to a save. Past it BDF2 would be unstable."""
_LAG = 0.75
"""In steps. The third difference is centred 3/2 of them back, and BDF2's error only 3/4."""


class _Outlook(NamedTuple):
    """Each population's trend; its growth along that in the step and since each of the two earlier
    levels, as (3, populations); and the most of the last change that a step may carry on."""

    trends: Array
    growth: Array
    momentum: float


class _Step(NamedTuple):
    """(w − history)/span = M⁻¹ f(w), where the history is the latest of the `levels` and `carried`
    times the last change. The `prediction` reads `order` levels, which go back by `horizon`.
    It misses by `remainder` times the derivative of that order."""

    levels: list[Array]
    span: float
    carried: float
    order: int
    horizon: float
    remainder: float
    shift: Array
    known: Array
    guess: Array
    prediction: Array

    def error(self, w: Array) -> Array:
        """Milne's device: the solution and the prediction err in opposite ways, in a known ratio,
        so this part of the gap between them is the step's own error."""
        return self.span / (self.span + self.horizon) * (w - self.prediction)


class Bdf2:
    """A density under the part `faint` of its species' largest never shortens a step. `trends` are
    those of the last attempt."""

    most_growth = 2.0

    def __init__(self, operator: Operator, control: Control, now: History, faint: float) -> None:
        self._operator, self._control, self._now, self._faint = operator, control, now, faint
        self.factorisations, self.trends = 0, np.zeros(len(control.rules.fertile))

    def _outlook(self) -> _Outlook:
        control, (now, last, first), levels = self._control, self._now.times, self._now.levels
        trends, growth = np.zeros(len(self.trends)), np.ones((3, len(self.trends)))
        if isnan(last) or not control.rules.positive:
            return _Outlook(trends, growth, inf)
        then = control.sizes(levels[1])
        trends = control.trends(control.sizes(levels[0]), then, now - last)
        if trends.any():
            growth[1:] = np.exp(
                np.outer([now - last, 0.0 if isnan(first) else now - first], trends)
            )
        largest = np.where(control.rules.steep[:, None], control.peak.species, then.species)
        faint, species = self._faint * largest[:, LARGEST], self._operator.discrete.nodes.species
        return _Outlook(trends, growth, _momentum(*levels[:2], control.of, growth, species, faint))

    def _step(self, time: float, outlook: _Outlook) -> _Step:
        times, levels, (trends, growth, momentum) = self._now.times, self._now.levels, outlook
        length, order = time - times[0], sum(not isnan(t) for t in times)
        onward = ratio = length / (times[0] - times[1]) if order > 1 else 0.0
        # Twice the momentum would use up the whole of a density.
        if ratio > _LONGEST_RATIO or ratio**2 / (1 + 2 * ratio) > 1.9 * momentum:
            ratio, order = 0.0, 2  # Backward Euler
        # A parabola through the last two levels and the new one has the slope (w − history)/span at
        # its end. Equal steps give the textbook 1/3 and 2/3, and a ratio of 0 gives backward Euler.
        carried, span = ratio**2 / (1 + 2 * ratio), length * (1 + ratio) / (1 + 2 * ratio)
        weights = [  # Lagrange's, for the differences from the latest level
            prod((time - times[j]) / (times[k] - times[j]) for j in range(order) if j != k)
            if k < order
            else 0.0
            for k in (1, 2)
        ]
        growth[0] = np.exp(trends * length)
        if self._operator.growth is not None:  # It enters exactly, as an integrating factor.
            factor = np.exp(self._operator.growth * length)
            levels = [factor * level for level in levels]
        control = self._control
        stage = _stage(
            *levels, control.of, trends, growth, (span, carried, onward, *weights),
            control.rules.positive,
        )  # fmt: skip
        remainder = prod((time - times[k]) / (k + 1) for k in range(order))
        return _Step(levels, span, carried, order, time - times[order - 1], remainder, *stage)

    def _taking_off(self) -> float:
        """The longest step that follows a gain such as √u on nearly empty ground. Densities there
        rise as a power of the time, and errors that are too small to see grow with them."""
        steep, time, w = self._control.rules.steep, self._now.times[0], self._now.levels[0]
        if not (steep.any() and time > 0):
            return inf
        slopes = self._operator.rates(w).jacobian[steep, steep]
        fastest = slopes[self._operator.sampled(w)[steep] > 0].max(initial=1e-300)
        return float(self._control.tolerance ** (1 / 3) * max(2 / fastest, time))

    def attempt(self, wanted: float, longest: float, limit: float, fixed: bool) -> Attempt:
        operator, control, now = self._operator, self._control, self._now
        self.trends, self._growth, momentum = outlook = self._outlook()
        if not fixed:
            rate = max(self.trends.max() / _MOST_GROWTH, -self.trends.min() / _MOST_DECLINE, 1e-300)
            wanted = min(wanted, longest, 1 / float(rate), self._taking_off())
            if _LEAST_MOMENTUM < momentum < 1:  # Then the step carries on just that much.
                last = now.times[0] - now.times[1]
                wanted = min(wanted, last * (momentum + sqrt(momentum**2 + momentum)))
        if (time := next_time(now.times[0], wanted, limit)) == now.times[0]:
            return Attempt(time)
        self._last = step = self._step(time, outlook)
        stage, w, z = operator.stage, step.guess, now.directions.copy()
        control.set_floors(guessed := control.sizes(w))
        stage.shift[:], stage.known[:] = step.shift, step.known
        stage.allowed[:] = guessed.species[:, NORM] + control.floors[:, NORM]
        stage.allowed[:] *= NEWTON_SHARE * control.rules.field
        operator.set_time(time)
        if control.rules.positive and control.rules.steep.any():
            steep = SteepNewton(operator)
            done = newton(steep, w, z, ITERATIONS)
            w = steep.without_rounding(w, ROUNDING * control.peak.species[:, LARGEST])
            about = steep.corrected
        else:
            done, about = newton(operator, w, z, ITERATIONS), w
        # Newton's error may have made a small density negative.
        self._lagged = done > 0 and control.rules.positive and not w.min() >= 0
        self.factorisations += abs(done) + self._lagged
        # The lagged matrix is no Jacobian, so earlier errors are carried before it takes its place.
        self._carried = self._carry(w) if self._lagged and now.drift is not None else None
        self._w = w = operator.solve_lagged(abs(about), z) if self._lagged else w
        if done < 0 or (self._lagged and not w.min() >= 0):
            return Attempt(time)
        return Attempt(time, w, z, control.sizes(w), step.error(w), step.order)

    def likely_step(self, other: Attempt) -> float:
        """How long a step this scheme could take, judging by one that another has just made."""
        assert other.w is not None and other.sizes is not None
        step = self._step(other.time, self._outlook())
        error = max(self._control.error(step.error(other.w), other.sizes), 1e-12)
        return float(0.9 * (other.time - self._now.times[0]) * error ** (-1 / step.order))

    def applied(self) -> Applied:
        """Against the plain history, a trend makes the formula exact for exponentials. What that
        adds is the `extra`."""
        step, w, extra = self._last, self._w, None
        if self.trends.any():
            trend, (latest, before, _) = self.trends[self._control.of], step.levels
            plain = latest + step.carried * (latest - before)
            extra = (step.span * (step.known - trend * w) - plain) * (trend != 0)
        terms = self._operator.applied_terms(w, self._lagged)
        if self._control.rules.steep.any():  # A root of 0 is not quite 0 in the machine code.
            terms *= self._operator.sampled(self._operator.discrete.reachable)
        return Applied(step.carried, step.span, terms, w, extra)

    def _known(self, latest: Array, before: Array) -> Array:
        """The change in the stage's `known` part, for changes of the last two levels."""
        step, (onward, last, _) = self._last, self._growth[:, self._control.of]
        return np.asarray(onward * (latest + step.carried * (latest - last * before)) / step.span)

    def _carry(self, w: Array) -> tuple[Array, Array | None]:
        """The global error, and the third derivative that this step's own error shows.

        That error is a defect in the step's equation, so it is solved for with the earlier ones.
        The derivative belongs to an earlier time, and is extrapolated. Otherwise the error of a
        travelling front would land behind it, where it soon fades."""
        step, now, operator = self._last, self._now, self._operator
        assert now.drift is not None
        gap, third = w - step.prediction, None
        if step.order == 3:
            third = gap / step.remainder
            if now.third is not None:
                earlier = self._growth[0, self._control.of] * now.third
                gap = gap + _LAG * step.remainder * (third - earlier)
        known = self._known(*now.drift) + gap / step.horizon
        return operator.solve(operator.mass @ known, refined=False), third

    def carry(self) -> Array:
        drift, self._now.third = self._carried or self._carry(self._w)
        return drift

    def differentiate(self, others: Sequence[Operator], changes: Array, before: Array) -> Array:
        known, time = self._known(changes, before), self._now.times[0]
        return responses(self._operator, others, time, self._w, self._last.shift, known)


def responses(
    operator: Operator, others: Sequence[Operator], time: float, w: Array, shift: Array | float,
    known: Array,
) -> Array:  # fmt: skip
    """`w` solves R(w) = M (shift × w − known) − f(w) = 0. Each of the `others` changes f a little,
    and `known` by a row of that argument. That changes w by δw, where R′ δw = M δknown + δf."""
    rate, stage = operator.rate(time, w), operator.stage
    rights = (operator.mass @ known.T).T + [other.rate(time, w) - rate for other in others]
    # An empty place has the derivatives with which it begins to fill.
    w = np.maximum(w, TRACE) if operator.positive else w
    stage.shift[:], stage.known[:] = shift, shift * w
    operator.assemble(w, operator.discrete.directions(w))
    operator.factorise()
    found = operator.solve_each(rights)
    if operator.discrete.chases:  # Taxis costs the factors digits, which refinement wins back.
        matrix = operator.matrix()
        for _ in range(2):
            found += operator.solve_each(rights - (matrix @ found.T).T)
    return found


@kernel
def _momentum(
    latest: Array, before: Array, of: Array, growth: Array, species: Array, faint: Array
) -> float:
    """The largest multiple of the last change that uses up only half of a density.

    BDF2 carries on about a third of the change, so only a density that fell by more than a third
    of what is left can run out. One that is `faint` does not count, and carries no momentum.
    """
    most = np.inf
    for i in range(len(latest)):
        fall = growth[1, of[i]] * before[i] - latest[i]
        if 3 * fall > latest[i] and before[i] >= faint[species[i]]:
            most = min(most, 0.5 * latest[i] / fall)
    return most


@kernel
def _stage(
    latest: Array, before: Array, first: Array, of: Array, trends: Array, growth: Array,
    numbers: tuple[float, float, float, float, float], positive: bool,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """The last four fields of a `_Step`."""
    span, carried, onward, weight_before, weight_first = numbers
    out = np.empty((4, len(latest)))
    for i in range(len(latest)):
        p, now = of[i], latest[i]
        change, older = now - growth[1, p] * before[i], now - growth[2, p] * first[i]
        history, guess = now + carried * change, now + onward * change
        if positive:  # Only a density that `_momentum` passed over can have no history left.
            history, guess = history if history >= 0 else now, guess if guess > 0 else now
        # With w = e^(trend × t) v it is v that is stepped, and v changes slowly.
        out[0, i], out[1, i] = 1 / span + trends[p], growth[0, p] * history / span
        out[2, i] = growth[0, p] * guess
        out[3, i] = growth[0, p] * (now - weight_before * change - weight_first * older)
    return out[0], out[1], out[2], out[3]
