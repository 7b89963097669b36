"""The adaptive stepper, which chooses the length of each step and its scheme.

An IMEX step is cheaper than one of BDF2, and of higher order. But it must be short where the
reactions are stiff, and it is rejected if it makes a density negative. So every few steps the
stepper asks which scheme would cover more time for its cost, and changes to that one.
"""

from dataclasses import asdict, dataclass
from math import inf, nan
from typing import Any

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.fem.operator import Operator
from fem_reserves.solvers.solution import Stopped
from fem_reserves.solvers.stepping.bdf2 import Bdf2
from fem_reserves.solvers.stepping.control import LARGEST, TOTAL, Control, Sizes
from fem_reserves.solvers.stepping.imex import NUDGE, Imex, stable_step
from fem_reserves.solvers.stepping.integrator import Saved
from fem_reserves.solvers.stepping.scheme import ROUNDING, Attempt, History, Scheme

FAINTEST = 1e-100
"""Below this part of its peak a life cycle is scaled up, so that it cannot underflow."""
_REVIEW = 4
"""The attempts between two reviews of the scheme."""
_MOST_FAILURES = 3
"""Of IMEX steps in a row."""
_PATIENCE = 8
"""The attempts that BDF2 makes before IMEX is tried again. It doubles if that was in vain."""
_STAGES_SEE = 3
"""An IMEX step looks at the coefficients often enough to be so many times longer than BDF2's."""
_UNSTABLE = 0.1
"""The error, times the tolerance, at which a prescribed IMEX step has failed."""


@dataclass
class _Choice:
    """Which scheme is in use, and how that has gone."""

    imex: bool
    proposal: float  # the length of the next step
    stable: float = inf  # the longest IMEX step, at the last review
    attempts: int = 0  # with this scheme
    reviewed: float = 0.0  # the time of the last review
    since_review: int = 0  # attempts
    failures: int = 0  # in a row
    patience: int = _PATIENCE
    worth: float = 1.0  # how many BDF2 steps one step of this scheme stands for, up to 1
    free_until: float = 0.0  # a prescribed step up to this time has failed, and is cut up


class AdaptiveStepper:
    """Steps from the state `w` at time 0. BDF2's `first` step has that length, and no step is over
    the `longest`, nor any of BDF2 over `longest_bdf2`. The `points` of the nodes serve only to say
    where a run fails. `faint` is that of `Bdf2`.

    `scheme` made the last step, `last`. That multiplied each species by its `lift`, as
    `History.log_scale` describes. `effort` counts steps, but for those that BDF2 would have saved.
    """

    def __init__(
        self,
        operator: Operator,
        w: Array,
        control: Control,
        first: float,
        points: Array | None = None,
        faint: float = ROUNDING,
    ) -> None:
        self.operator, self.control, self._points = operator, control, points
        self.discrete = discrete = operator.discrete
        self.history = History(
            [w] * 3, [0.0, nan, nan], discrete.no_directions(), np.zeros(discrete.count)
        )
        self.bdf2 = Bdf2(operator, control, self.history, faint)
        self.imex = Imex(operator, control, self.history)
        self.scheme: Scheme = self.bdf2
        self.last, self.lift = Attempt(0.0), np.ones(discrete.count)
        self.longest = self.longest_bdf2 = self._unseen = inf
        self.effort, self.rejected, self._factorised = 0.0, 0, 0
        self._choice, self._first = _Choice(False, first), first
        # A BDF2 step's cost over an IMEX step's, as measured, and a little more for being less
        # accurate. On a small mesh both cost little more than the calls from Python.
        self._cost_ratio = 1.3 + 1.3 * discrete.count * discrete.size / (discrete.size + 4000)
        self.restart(w, first)

    @property
    def time(self) -> float:
        return self.history.times[0]

    @property
    def state(self) -> Array:
        return self.history.levels[0]

    @property
    def uses_imex(self) -> bool:
        """For the next step."""
        return self._choice.imex

    @property
    def proposal(self) -> float:
        return self._choice.proposal

    @property
    def factorisations(self) -> int:
        return self._factorised + self.bdf2.factorisations + self.imex.factorisations

    def restart(self, w: Array, step: float) -> None:
        """Go on from other densities, which owe nothing to the last steps. BDF2 would begin with
        this `step`."""
        self.history.levels, self.history.times = [w] * 3, [self.time, nan, nan]
        self._choice.proposal, self.history.third = step, None
        if self.operator.splits and (self.time == 0 or self.uses_imex or self.discrete.changer):
            self._use(imex=self._review_stability() > step)
            if self.uses_imex:
                self._choice.proposal = max(step, self._choice.stable / 4)

    def meet(self, mark: Mark) -> None:
        now, changer, w = self.history, self.discrete.changer, self.state
        assert changer is not None
        self.operator.enter(mark, self.time)
        self._unseen = mark.piece.longest
        if mark.pulses:
            scale = np.exp(-now.log_scale)[self.discrete.nodes.species]
            w, now.log_scale = changer.pulsed(mark, before := scale * w), 0 * now.log_scale
            if now.drift is not None:
                nudged = changer.pulsed(mark, before + NUDGE * scale * now.drift[0], check=False)
                now.drift = np.array([np.nan_to_num(nudged - w, posinf=0, neginf=0) / NUDGE] * 2)
        if mark.pulses or mark.abrupt:
            self.jump_to(w)

    def jump_to(self, w: Array) -> None:
        """A `restart` whose first step, if it is of first order, is short enough."""
        self._raise_peaks(self.control.sizes(w))
        self.restart(w, min(self.proposal, self.control.tolerance / self.discrete.pace(w)))

    def _raise_peaks(self, sizes: Sizes) -> None:
        peak = self.control.peak
        np.maximum(peak.species, sizes.species, out=peak.species)
        np.maximum(peak.populations, sizes.populations, out=peak.populations)

    def advance(self, limit: float, prescribed: bool | None = None) -> bool:
        """Try one step, and return whether it was accepted. If one is `prescribed`, it goes all the
        way to the `limit`, by IMEX if that is true and else by BDF2, and is cut up only if it
        fails."""
        choice, now = self._choice, self.time
        fixed = prescribed is not None and now >= choice.free_until
        if fixed:
            choice.imex = bool(prescribed) and self.operator.splits
        scheme: Scheme = self.imex if choice.imex else self.bdf2
        longest = min(self.longest, choice.stable if choice.imex else self.longest_bdf2)
        longest = min(longest, self._unseen * (_STAGES_SEE if choice.imex else 1))
        with np.errstate(all="ignore"):  # A step that overflows is rejected.
            attempt = scheme.attempt(inf if fixed else choice.proposal, longest, limit, fixed)
            error = self._judge(attempt, scheme, fixed, limit)
            if accepted := error <= 1:
                self.effort += choice.worth
            if self.operator.splits and not fixed:
                self._review(attempt if accepted else None, limit)
            if accepted:
                self._accept(attempt, scheme)
        self.rejected += not accepted
        if self.discrete.changer:
            self.operator.set_time(self.time)
        return accepted

    def _judge(self, attempt: Attempt, scheme: Scheme, fixed: bool, limit: float) -> float:
        """Its error as a multiple of what is allowed, from which the next step is proposed."""
        choice, length, error = self._choice, attempt.time - self.time, inf
        if not length > max(1e-13 * self.time, 1e-100) and attempt.time != limit:
            if not choice.imex:
                raise self.stalled(length)
            choice.failures, choice.proposal = _MOST_FAILURES, max(self._first, 1e-9 * self.time)
            return error
        if attempt.error is not None and attempt.sizes is not None:
            error = self.control.error(attempt.error, attempt.sizes)
        if fixed:
            sound = error * self.control.tolerance < _UNSTABLE if choice.imex else error < inf
            error, choice.free_until = (0.0, choice.free_until) if sound else (inf, limit)
        choice.failures = choice.failures + 1 if error == inf else 0
        if error == inf:
            choice.proposal = length / (2 if choice.imex else 4)
        else:
            factor = min(
                max(0.9 * max(error, 1e-9) ** (-1 / attempt.order), 0.1), scheme.most_growth
            )
            landed = choice.imex and attempt.time == limit and factor > 1
            # A one-step scheme need not begin again from a short step up to a limit.
            choice.proposal = max(length * factor, choice.proposal) if landed else length * factor
        return error

    def stalled(self, length: float) -> Stopped:
        return self.discrete.snapshot(self.time, self.state, self._points).not_finite() or Stopped(
            f"The time step fell to {length:.2g} at t = {self.time:.4g}. Check that the rates are "
            "in the scenario's units, and that no population grows without bound; or raise "
            "taxis_epsilon or time.tolerance."
        )

    def _review_stability(self) -> float:
        with np.errstate(all="ignore"):
            self._choice.stable = stable_step(self.operator, self.state, self.control.tolerance)
        return self._choice.stable

    def _review(self, accepted: Attempt | None, limit: float) -> None:
        """Change the scheme if the other would be cheaper."""
        choice = self._choice
        choice.attempts, choice.since_review = choice.attempts + 1, choice.since_review + 1
        if choice.imex and choice.failures >= _MOST_FAILURES:
            self._use(imex=False)
        if accepted is None or choice.since_review < _REVIEW:
            return
        pace = (accepted.time - choice.reviewed) / choice.since_review
        choice.reviewed, choice.since_review = accepted.time, 0
        if not choice.imex:
            if choice.attempts >= choice.patience:
                reach = min(self._review_stability(), self.longest, limit - self.time)
                self._use(imex=2 * pace < self._cost_ratio * reach)
            return
        likely = min(self.bdf2.likely_step(accepted), self.longest, self.longest_bdf2)
        choice.worth = min(pace / likely, 1.0)
        stable = self._review_stability()
        if choice.attempts < 2 * _REVIEW:  # The first steps are still lengthening.
            pace = max(pace, choice.proposal)
        # No scheme could have gone further than a step that reached its limit.
        reach = 0.0 if accepted.time == limit else min(likely, limit - self.time)
        if reach > self._cost_ratio * min(pace, stable):
            self._use(imex=False)

    def _use(self, imex: bool) -> None:
        choice = self._choice
        if choice.imex and not imex:
            in_vain = choice.attempts < 4 * _REVIEW
            choice.patience = 2 * choice.patience if in_vain else _PATIENCE
            last = self.imex.length or inf  # It may have taken no step yet.
            choice.proposal = min(choice.proposal, self.bdf2.most_growth * last)
        if imex != choice.imex:
            choice.imex, choice.worth = imex, 1.0
            choice.attempts = choice.failures = 0

    def _accept(self, attempt: Attempt, scheme: Scheme) -> None:
        now, (time, w, directions, sizes, *_) = self.history, attempt
        assert w is not None and directions is not None and sizes is not None
        earlier = now.levels[:2]
        if self.operator.growth is not None:  # As BDF2's integrating factor has them.
            earlier = np.exp(self.operator.growth * (time - self.time)) * np.array(earlier)
        now.levels, now.times, now.directions = [w, *earlier], [time, *now.times[:2]], directions
        self.scheme, self.last = scheme, attempt
        self._raise_peaks(sizes)
        self._rescale(sizes)
        if sizes.species[:, LARGEST].max() > self.discrete.highest:
            raise self.discrete.snapshot(time, w, self._points).blow_up()

    def _rescale(self, sizes: Sizes) -> None:
        """Hold each life cycle at `FAINTEST`, or take earlier factors back. So faint a cycle obeys
        equations of degree one, and scaling all of its stages and partners alike changes nothing.
        A steep species does not, and is let fall to 0."""
        now, cycles = self.history, self.discrete.viability.partners
        parts = sizes.species[:, TOTAL] / self.control.peak.species[:, TOTAL]
        faint = any(0 < part < FAINTEST for part in parts.tolist())
        self.lift = np.ones(len(parts))
        if self.control.rules.relative and (faint or now.log_scale.any()):
            level = np.where(cycles[:, None] == cycles, np.nan_to_num(parts), 0.0).max(axis=1)
            lift = np.where(level > 0, np.maximum(np.log(FAINTEST / level), -now.log_scale), 0.0)
            lift[np.isin(cycles, cycles[self.control.rules.steep])] = 0.0
            now.log_scale, self.lift = now.log_scale + lift, np.exp(lift)
            now.levels = [self.lift[self.discrete.nodes.species] * level for level in now.levels]

    def saved(self) -> Saved:
        """All that a resumed run needs."""
        counts = {"effort": self.effort, "rejected": self.rejected, "length": self.imex.length}
        return {
            **{key: x for key, x in vars(self.history).items() if x is not None},
            **asdict(self._choice),
            **counts,
            "factorised": self.factorisations,
            "trends": self.bdf2.trends,
            "species_peaks": self.control.peak.species,
            "population_peaks": self.control.peak.populations,
        }

    def restore(self, saved: Saved) -> None:
        def number(key: str) -> Any:
            return np.asarray(saved[key]).item()

        now = self.history
        now.levels, now.times = list(saved["levels"]), saved["times"].tolist()
        now.directions, now.log_scale = saved["directions"], saved["log_scale"]
        now.drift, now.third = saved.get("drift"), saved.get("third")
        self._choice = _Choice(**{key: number(key) for key in asdict(self._choice)})
        self.effort, self.rejected = number("effort"), number("rejected")
        self.imex.length, self._factorised = number("length"), number("factorised")
        self.control.peak = Sizes(saved["species_peaks"], saved["population_peaks"])
        self.bdf2.trends = saved["trends"]
