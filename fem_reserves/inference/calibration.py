"""Fitting with few solves: sample a surrogate, and solve where the samples lie until it is right.

The first solves fill the keys' ranges. Each round then samples the surrogate's posterior, and
solves at some of the draws and at the places near them that the surrogate knows least. Those solves
test the surrogate before they join it. A fit ends when the solves at its final draws agree. Those
include the least known draws, since far from any solve the surrogate may have a false mode.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fem_reserves.inference.chains import EFFECTIVE, PILOT, Chains, Coordinates, sample
from fem_reserves.inference.forward import Forward, NoPrediction, Posed
from fem_reserves.inference.posterior import Linear, Posterior
from fem_reserves.inference.surrogate import GaussianProcess
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.sampling import overrides_at, sobol
from fem_reserves.solvers.longrun.solve import LOOSE

AGREEMENT = 0.2
"""The most by which the surrogate's log posterior may scatter about the true one. That moves no
mean by more than about as many standard deviations."""
CHECKS = 8
_STRETCH = 1.5
_PLAUSIBLE, _TAIL_AGREEMENT = 10.0, 1.0
"""Wherever the log posterior is within the first of its usual level, it may err by the second."""
_FALSE_MODE = 2.0
"""An error of more than this at any final draw sends the fit back to its pilot chains."""
_REMOTE = 100.0
"""A first solve is followed the more loosely, the more of these its log posterior is below the
best."""
_GUESSES = 6
_OUTERMOST = 200
_SIDE_BY_SIDE = 50_000
"""The most triangles × species² in all, before refining, of the finer solves that run at once."""
_NEAR, _PATIENCE, _TIGHTEST = 2.0, 3, 1e-5
"""If that many rounds come near to agreement and fall short, the errors of the time steps may be in
the way, and the tolerance is tightened."""


@dataclass(frozen=True, eq=False)
class Fit:
    """`draws` are those of the `chains` that are not where the model fails. `surrogate_error` is
    the scatter of the log posterior at those that were checked."""

    chains: Chains
    draws: Array
    surrogate_error: float = 0.0

    @property
    def posterior(self) -> Posterior:
        return self.chains.posterior

    @property
    def parts(self) -> Array:
        return self.posterior.parts(self.draws)

    @property
    def medians(self) -> Array:
        return np.asarray(np.median(self.parts, axis=0))


def _solve(forward: Forward, posed: Posed) -> Array:
    """NaN if there is no prediction."""
    try:
        return forward.solve(posed)
    except NoPrediction:
        return np.full((len(posed.problems), len(forward.records)), np.nan)


def _solve_finer(forward: Forward, posed: Posed) -> Array:
    return _solve(forward.finer(posed), posed)


class Calibration:
    """Fits to any subsets of the records, which share their `solves` at the `parts`. Each was made
    to one of the `tolerances`."""

    def __init__(
        self, landscape: Landscape, forward: Forward, executor: Executor, store: Checkpoints
    ) -> None:
        self.forward, self._executor, self._store = forward, executor, store
        self._landscape, scenario, records = landscape, landscape.scenario, forward.records
        self._options, self._keys = scenario.fit, len(scenario.uncertain)
        self.tails = max(self._keys + 1, 4)
        self._first = min(6 * self._keys + 4, self._options.solves // 2)
        self.parts = sobol(self._keys, self._first, np.random.SeedSequence(self._options.seed))
        self.tolerances = np.full(self._first, LOOSE)
        loose = forward.within(LOOSE)
        self.solves = self._solved(loose, self.parts, "first", "Exploring the ranges")
        if self.failed.all():
            raise ComputationError(f"Every trial fails. {self.failure()} Change those ranges.")
        blank = Linear(np.zeros(len(records)), np.zeros((self._keys, len(records))))
        self._rough = Posterior(records, np.arange(len(records)), self._keys, blank)

    def posed(self, parts: Array) -> Posed:
        return Posed.at(self._landscape, self.forward.problem.layout, parts)

    def _solved(self, forward: Forward, parts: Array, name: str, label: str) -> Array:
        store = self._store.within(name)
        return self._executor.resumed(_solve, forward, parts, store, label, prepare=self.posed)

    def solved_finer(self, parts: Array) -> Array:
        """Each needs several times the memory of a solve, so only small ones run side by side."""
        store, forward = self._store.within("finer"), self.forward
        size = len(forward.mesh.triangles) * len(forward.problem.species) ** 2
        executor = self._executor.at_most(max(_SIDE_BY_SIDE // size, 1))
        return executor.resumed(
            _solve_finer, forward, parts, store, "Checking the mesh", prepare=self.posed
        )

    @property
    def failed(self) -> Array:
        return np.isnan(self.solves[:, 0, 0])

    def failure(self) -> str:
        """Where and how the last failed solve did so."""
        parts = self.parts[self.failed][-1]
        values, cause = overrides_at(self._landscape.scenario, parts), "It fails."
        try:
            self.forward.within(self.tolerances[self.failed][-1]).solve(self.posed(parts))
        except NoPrediction as error:
            cause = str(error)
        return f"With {', '.join(f'{k} = {x:.4g}' for k, x in values.items())}: {cause}"

    def _possible(self, parts: Array) -> Array:
        """Whether the nearest solve succeeded."""
        return ~self.failed[KDTree(self.parts).query(parts)[1]]

    def _surrogate(self) -> tuple[GaussianProcess, Array]:
        """With guesses of the modes. Far from the data a population may collapse or boom, and a
        surrogate that followed that closely would be rough everywhere."""
        rough, kept = self._rough, np.flatnonzero(~self.failed)
        heights = np.array(
            [rough.at(rough.start(self.parts[k]), self.solves[k, 0]).log for k in kept]
        )
        heights = np.maximum(heights, -1e100)  # The posterior may be 0 at all of them.
        remote = np.minimum(LOOSE * (1 + (heights.max() - heights) / _REMOTE), 1.0)
        noise = np.where(kept < self._first, remote, self.tolerances[kept])
        best = kept[np.argsort(-heights, kind="stable")]
        guesses = [*best[: _GUESSES // 2], *best[best < self._first][: _GUESSES // 2]]
        return GaussianProcess(self.parts[kept], self.solves[kept], noise), self.parts[guesses]

    def fit(self, rows: Array, name: str, label: str, most: int, rough: bool = False) -> Fit:
        """Until there are about `most` solves in all. A `rough` fit ends with its pilot chains.

        Final chains that were long enough to converge, and did not, are run once more: twice as
        long, with shorter steps, and with the shape that they have shown."""
        pilot, turn, misses, again, length = None, 0, 0, False, self._options.draws
        while True:
            surrogate, guesses = self._surrogate()
            posterior = Posterior(self.forward.records, rows, self._keys, surrogate)
            frame, at, turn = Coordinates.at_modes(posterior, guesses), f"{name}-{turn}", turn + 1
            seed, store = [self._options.seed, len(rows), turn], self._store.within(f"{at}/chains")
            frame, count = (frame.after(pilot, again), length) if pilot else (frame, PILOT)
            chains = sample(frame, count, seed, self._executor, store, f"{label}: sampling")
            draws = chains.draws[self._possible(posterior.parts(chains.draws))]
            tested = chains.draws if len(draws) < CHECKS else draws
            tested = tested[np.linspace(0, len(tested) - 1, CHECKS).astype(int)]
            tails = self._least_known(surrogate, chains, stretched=not pilot)
            tested = np.vstack([tested if pilot else tested[: self.tails], tails])
            error, worst = self._test(chains, tested, at, f"{label}: solving")
            if pilot and worst > _FALSE_MODE:
                error = max(error, worst)
            tails_agree = worst <= (_FALSE_MODE if pilot else _TAIL_AGREEMENT)
            spent = len(self.parts) + 3 * CHECKS > most
            if pilot and (error <= AGREEMENT or spent):
                if len(draws) < len(chains.draws) / 20:
                    raise ComputationError(
                        f"The surveys point to values at which the model fails. {self.failure()} "
                        "Change the ranges, or the model."
                    )
                if again or length < EFFECTIVE or chains.converged():
                    return Fit(chains, draws, error)
                pilot, again, length = chains, True, 2 * length
                continue
            pilot = chains if spent or (error <= 2 * AGREEMENT and tails_agree) else None
            if pilot and rough:
                return Fit(chains, draws if len(draws) else chains.draws, error)
            misses += error < _NEAR and not pilot
            if misses == _PATIENCE and self.forward.tolerance > _TIGHTEST:
                tighter = max(self.forward.tolerance / 10, _TIGHTEST)
                self.forward, misses = self.forward.within(tighter), 0

    def _least_known(self, surrogate: GaussianProcess, chains: Chains, stretched: bool) -> Array:
        """The draws at which the surrogate knows least. A pilot's few draws do not reach the tails,
        so they are also `stretched` outward. Of many draws, only the outermost are candidates."""
        draws, keys = chains.draws, self._keys
        offsets = (draws - draws.mean(axis=0))[:, :keys]
        if stretched:
            wider = draws.copy()
            wider[:, :keys] += (_STRETCH - 1) * offsets
            candidates = np.vstack([draws, wider])
        else:
            gaps = KDTree(self.parts).query(chains.posterior.parts(draws))[0]
            ends = [*offsets.argmin(axis=0), *offsets.argmax(axis=0)]
            candidates = draws[np.union1d(np.argsort(-gaps, kind="stable")[:_OUTERMOST], ends)]
        return candidates[surrogate.least_known(chains.posterior.parts(candidates), self.tails)]

    def _test(self, chains: Chains, positions: Array, name: str, label: str) -> tuple[float, float]:
        """The scatter of the errors at the draws, and the worst error at any plausible position.
        The `tails` are the last positions. The new solves are kept."""
        # Another machine may round otherwise, and choose other tails than the saved solves'.
        store = self._store.within(name)
        positions = (store.load("tested") or {"positions": positions})["positions"]
        store.save("tested", {"positions": positions})
        posterior, parts = chains.posterior, chains.posterior.parts(positions)
        solves = self._solved(self.forward, parts, f"{name}/solves", label)
        self.parts, self.solves = np.vstack([self.parts, parts]), np.vstack([self.solves, solves])
        self.tolerances = np.append(self.tolerances, np.full(len(parts), self.forward.tolerance))
        guessed = np.array([posterior.at(x).log for x in positions])
        true = np.array(
            [posterior.at(x, f).log for x, f in zip(positions, solves[:, 0], strict=True)]
        )
        drawn = np.arange(len(positions)) < len(positions) - self.tails
        errors, solved = true - guessed, ~np.isnan(solves[:, 0, 0])
        if solved[drawn].mean() < 0.75 or not np.isfinite(errors[drawn & solved]).all():
            return np.inf, np.inf
        errors -= errors[drawn & solved].mean()
        # Without the factors' own scatter, the heights compare the keys alone.
        heights = np.array([-posterior.marginal(x)[0] for x in positions])
        plausible = heights + np.maximum(errors, 0) > np.median(heights[drawn]) - _PLAUSIBLE
        worst = abs(errors[plausible & solved]).max(initial=0)
        return float(errors[drawn & solved].std(ddof=1)), float(worst)
