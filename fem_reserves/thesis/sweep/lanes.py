"""The spillover of several designs at once, one in each lane of the processor's vectors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_reserves.design.equations import without_history
from fem_reserves.model.support import Process, unsupported
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.lanes import WIDTH
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.sparse.lu import aligned
from fem_reserves.thesis.sweep import kernels
from fem_reserves.thesis.sweep.shared_mesh import SharedMesh

STEP_ERROR = (0.0015, 0.002)
"""The time error that a sweep allows: relative in the prey, and as a part of the habitat."""
_MOST_STAGES = 3_000
"""Past this many for one design, implicit steps are the faster."""


@dataclass(frozen=True, eq=False)
class Lanes:
    """Steps lengthen as t^⅓, since the densities are rough and grow fastest at first."""

    model: kernels.SweepModel
    usable: Array
    existing: Array
    radius: float
    level: float
    horizon: float
    count: int = 8

    @cached_property
    def steps(self) -> Array:
        return np.diff(self.horizon * np.linspace(0, 1, self.count + 1) ** 1.5)

    @cached_property
    def stages(self) -> Array:
        c1, c2, c3 = self.model.cubic.reshape(-1, 3).T
        with np.errstate(all="ignore"):
            capacity = np.where(c3 < 0, c2 / -c3, np.where(c2 < 0, c1 / -c2, 0.0))
        densest = np.maximum(capacity, self.model.initial.max())
        decay = max(0.0, -c1.min(), -(c1 + densest * (2 * c2 + 3 * densest * c3)).min())
        # The fewest stages s for which (s² + s − 2)/2 ≥ Δt ρ, the method's limit of stability.
        stiffness = 2 * self.steps * (self.radius + decay)
        return np.maximum(np.ceil((np.sqrt(9 + 4 * stiffness) - 1) / 2), 2).astype(np.int64)

    def __call__(self, cells: Array) -> Array:
        model, existing = self.model, np.tile(self.existing, (len(cells), 1))
        pieces = np.hstack([np.searchsorted(self.usable, cells), existing])
        masks = aligned(WIDTH * len(model.span))
        blocks = aligned(2 * WIDTH * int(model.group[-1, 2] if len(model.group) else 0))
        work = aligned(5 * WIDTH * len(model.mass)).reshape(5, -1)
        measured = np.empty((-(-len(cells) // WIDTH), 4, WIDTH))
        for k, out in enumerate(measured):
            kernels.prepare(model, pieces[k * WIDTH : (k + 1) * WIDTH], masks, blocks, *work[:2])
            kernels.integrate(model, masks, blocks, work, self.steps, self.stages)
            kernels.measure(model, masks, work[0], self.level, out)
        prey, area, least, largest = measured.transpose(1, 0, 2).reshape(4, -1)[:, : len(cells)]
        # Near a blow-up no fixed step is short enough.
        unbounded = (model.cubic[..., 2] == 0) & (model.cubic[..., 1] > 0)
        steepest = model.cubic[..., 1][unbounded].max(initial=0.0)
        with np.errstate(all="ignore"):
            sound = steepest * largest * self.steps[-1] < 0.15
            sound &= np.isfinite(prey) & (least > -1e-3 * largest - 1e-300)
        return np.where(sound[:, None], np.column_stack([prey, area]), np.nan)


def lanes_for(landscape: Landscape, shared: SharedMesh, sample: Array, leak: float) -> Lanes | None:
    """With as few steps as keep a sample of designs within `STEP_ERROR`, or None if the problem is
    too stiff for them, or has more than diffusion and local reactions. Every gamma is multiplied by
    `leak`."""
    usable = shared.common.usable
    problem = without_history(landscape, usable[:1].tolist(), focal_alone=True)
    if unsupported(problem.model, {Process.DIFFUSION}):
        return None
    model, radius = shared.with_fences([law.leakier(leak) for law in shared.fences])
    lanes = Lanes(
        model, usable, shared.existing, radius, problem.model.recovery_level, problem.time.end
    )
    allowed = np.array(STEP_ERROR) * (1, problem.layout.habitat.area)
    while lanes.stages.sum() <= _MOST_STAGES and shared.one_fence_each:
        coarse, fine = lanes(sample), replace(lanes, count=3 * lanes.count)(sample)
        scale = np.column_stack([fine[:, 0] + 1e-300, np.ones(len(fine))])
        # At second order, a third of the step leaves a ninth of the error: hence 9/8.
        error = abs(coarse - fine) / (allowed * scale) * 9 / 8
        failed = np.isnan(error).any(axis=1)
        worst = error[~failed].max(initial=0.0)
        if worst <= 1 and (lanes.count >= 200 or not failed.any()):
            return lanes
        factor = 2.0 if failed.any() else np.clip(1.05 * np.sqrt(worst), 1.15, 4.0)
        lanes = replace(lanes, count=int(np.ceil(lanes.count * factor)))
    return None
