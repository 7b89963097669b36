"""Sampling a posterior with Mici's No-U-Turn sampler, and judging the chains with ArviZ."""

from concurrent.futures import CancelledError
from typing import Any, NamedTuple, Self

import numpy as np

from fem_reserves.inference.posterior import Posterior
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.executor import Executor, stop_if_abandoned

CHAINS = 4
PILOT = 40
"""The draws of each chain in a run that only finds where the posterior is, and its shape."""
R_HAT, EFFECTIVE, DIVERGENT = 1.01, 400, 0.01
"""The most R-hat, the fewest effective draws, and the largest part of draws that may diverge."""
_DEPTH = 8
_ACCEPTANCE, _CAUTIOUS = 0.8, 0.93
"""The sampler sets its step to accept the first part of its moves, or after a pilot with a
divergence the second."""
_RIVAL_MODE = 8.0
"""A chain starts at any mode whose log density is within this of the highest."""
_HOPELESS = 1e6
"""No chain starts where the log density is this far below that of another possible start."""


class Coordinates(NamedTuple):
    """The sampler moves y, where the leading coordinates are `shape` @ y. The `starts` have the
    leading coordinates of each chain."""

    posterior: Posterior
    shape: Array
    starts: Array
    acceptance: float = _ACCEPTANCE

    @classmethod
    def at_modes(cls, posterior: Posterior, guesses: Array) -> Self:
        """From the curvature at the highest mode that the guesses of the parts lead to."""
        modes = sorted(map(posterior.summit, map(posterior.start, guesses)), key=lambda x: -x[0])
        best, steps = modes[0][1], 1e-3 * np.eye(posterior.leading)
        posterior = posterior.centred(best)
        sides = [posterior.marginal(best + h)[1] - posterior.marginal(best - h)[1] for h in steps]
        curvatures, axes = np.linalg.eigh((np.array(sides) + np.transpose(sides)) / 4e-3)
        shape = axes / np.sqrt(np.maximum(curvatures, 0.7))  # The priors alone give about 1.
        rivals = [mode for height, mode in modes if height >= modes[0][0] - _RIVAL_MODE]
        spread = np.linspace(0, len(rivals) - 1, CHAINS).round().astype(int)
        return cls(posterior, shape, np.array(rivals)[spread])

    def after(self, chains: "Chains", cautious: bool = False) -> "Coordinates":
        """With the shape that a run has shown. Each chain goes on from where it ended."""
        leading = chains.positions[..., : self.posterior.leading]
        centred = (leading - leading.mean(axis=(0, 1))).reshape(-1, leading.shape[2])
        covariance = (centred.T @ centred + 20 * self.shape @ self.shape.T) / (len(centred) + 20)
        acceptance = _CAUTIOUS if cautious or chains.divergent else _ACCEPTANCE
        return Coordinates(
            self.posterior, np.linalg.cholesky(covariance), leading[:, -1], acceptance
        )


class Chains(NamedTuple):
    """`positions` is (chains, draws, coordinates) in the `posterior`'s own whitening."""

    posterior: Posterior
    positions: Array
    divergent: float

    @property
    def draws(self) -> Array:
        """With the chains interleaved, so that any stretch of them has all."""
        return self.positions.transpose(1, 0, 2).reshape(-1, self.posterior.size)

    def diagnostics(self) -> Table:
        """Of each leading coordinate: the rank-normalised R-hat, and the lesser of the effective
        numbers of draws for its bulk and its tails."""
        from arviz_stats.base import array_stats  # It is slow to load.

        leading = self.positions[..., : self.posterior.leading].transpose(2, 0, 1)
        tails = array_stats.ess(leading, method="tail", prob=(0.05, 0.95))
        return {
            "r_hat": array_stats.rhat(leading),
            "effective_draws": np.minimum(array_stats.ess(leading), tails),
        }

    def worst(self) -> tuple[float, float]:
        """Of those. A chain that never moved has no diagnostics, and counts as very bad."""
        r_hat, effective = self.diagnostics().values()
        return float(np.nan_to_num(r_hat, nan=99, posinf=99).max()), np.nan_to_num(effective).min()

    def converged(self) -> bool:
        r_hat, effective = self.worst()
        return r_hat <= R_HAT and effective >= EFFECTIVE and self.divergent <= DIVERGENT


def _chain(shared: tuple[Coordinates, int, list[int]], k: int) -> Array:
    """The positions, and in a last column whether each step diverged."""
    import mici  # It is slow to load.

    (posterior, shape, starts, acceptance), draws, seed = shared
    rng, n = np.random.default_rng([*seed, k]), posterior.leading

    def placed(y: Array) -> Array:
        return np.concatenate([starts[k] + shape @ y[:n], y[n:]])

    def energy(y: Array) -> tuple[Array, float]:
        log, gradient, _ = posterior.at(placed(y))
        gradient[:n] = gradient[:n] @ shape
        return -gradient, -log

    def trace(state: Any) -> dict[str, Array]:
        try:
            stop_if_abandoned()
        except KeyboardInterrupt:  # Mici would catch that, and return an unfinished chain.
            raise CancelledError from None
        return {"position": placed(state.pos)}

    class StepSize(mici.adapters.DualAveragingStepSizeAdapter):
        def initialize(self, chain_state: Any, transition: Any) -> Any:
            try:
                return super().initialize(chain_state, transition)
            except mici.errors.AdaptationError:  # Mici would log a traceback, and drop the chain.
                raise ComputationError(
                    "The sampler cannot start: the surveys have a probability of 0, or as good as "
                    "0, at all the values that it tried. Check the units of the surveys and their "
                    "areas, look for a mistyped record, and make sure that the ranges in "
                    "[uncertain] allow the densities that were observed."
                ) from None

    # A random start may be where the posterior is 0. It then moves towards the chain's own centre,
    # or as a last resort to another chain's.
    jitter = rng.normal(size=posterior.size) * np.where(np.arange(posterior.size) < n, 0.3, 1)
    centres = [posterior.padded(np.linalg.solve(shape, one - starts[k])) for one in starts]
    candidates = [jitter, jitter / 4, jitter / 16, 0 * jitter, *centres]
    energies = np.array([energy(y)[1] for y in candidates])
    first = candidates[np.argmax(energies <= energies.min() + _HOPELESS)]
    with np.errstate(all="ignore"):
        _, traces, statistics = mici.sample_hmc_chains(
            min(draws, 3 * PILOT),
            draws,
            [first],
            lambda y: energy(y)[1],
            seed=rng,
            grad_neg_log_dens=energy,
            sampler_kwargs={"max_tree_depth": _DEPTH},
            adapters=[StepSize(acceptance)],
            trace_funcs=[trace],
            display_progress=False,
        )
    return np.column_stack([traces["position"][0], statistics["diverging"][0]])


def sample(
    frame: Coordinates,
    draws: int,
    seed: list[int],
    executor: Executor,
    store: Checkpoints,
    label: str,
) -> Chains:
    shared = frame, draws, seed
    rows = executor.at_most(1).resumed(_chain, shared, range(CHAINS), store, label)
    return Chains(frame.posterior, rows[..., :-1], float(rows[..., -1].mean()))
