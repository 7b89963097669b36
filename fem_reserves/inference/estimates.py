"""What the draws say of each key: its interval, whether it was learned, and the mesh's effect."""

import numpy as np
from scipy.spatial.distance import cdist

from fem_reserves.inference.calibration import CHECKS, Calibration, Fit
from fem_reserves.inference.surrogate import GaussianProcess
from fem_reserves.runtime.arrays import Array

QUANTILES = (0.5, 0.025, 0.975)
"""Those of `estimate`, `low` and `high`."""
_RULED_OUT = 0.15
"""A likelihood under this part of its peak is outside a 95% interval."""
_FINER_SOLVES = 6


def learned(parts: Array) -> str:
    """The prior of the parts is flat, so their density is the key's marginal likelihood. The data
    bound a key on one side if that is small at that end of its range."""
    parts = np.sort(parts)
    width = np.ptp(np.quantile(parts, QUANTILES)) / 12
    peak = (np.searchsorted(parts, parts + width) - np.arange(len(parts))).max()
    below, above = (near.sum() < _RULED_OUT * peak for near in (parts < width, parts > 1 - width))
    return ("no", "upper bound", "lower bound", "yes")[2 * below + above]


def _spanning(points: Array, drawn: Array) -> list[int]:
    """The point nearest to the middle of the draws, and then each time the furthest from those that
    were chosen. Distances are in units of the draws' covariance."""
    metric = {"metric": "mahalanobis", "VI": np.linalg.pinv(np.atleast_2d(np.cov(drawn.T)))}
    chosen = [int(cdist(points, drawn.mean(axis=0)[None], **metric).argmin())]
    while len(chosen) < min(_FINER_SOLVES, len(points)):
        chosen.append(int(cdist(points, points[chosen], **metric).min(axis=1).argmax()))
    return chosen


def mesh_shifts(calibration: Calibration, fit: Fit) -> Array:
    """For each key, the most that its estimate or an end of its interval moves on a finer mesh
    with shorter steps, as a part of that interval. NaN if that gives no prediction.

    The finer mesh is solved at a few draws that span the last `fit`. The change in density is
    interpolated between them, and each draw is weighted by the change in its posterior density.
    """
    last = np.arange(len(calibration.parts))[-CHECKS - calibration.tails :]
    last, posterior, drawn = last[~calibration.failed[last]], fit.posterior, fit.parts
    if not len(last):
        return np.full(posterior.keys, np.nan)
    last = last[_spanning(calibration.parts[last], drawn)]
    finer = calibration.solved_finer(parts := calibration.parts[last])
    if np.isnan(finer).any():
        return np.full(posterior.keys, np.nan)
    change = GaussianProcess(parts, finer - calibration.solves[last], calibration.tolerances[last])
    logs = np.empty(len(drawn))
    for k, (position, own) in enumerate(zip(fit.draws, drawn, strict=True)):
        model = posterior.response(own)[0]
        logs[k] = (
            posterior.at(position, model + change(own)[0]).log - posterior.at(position, model).log
        )
    before, after = (
        np.quantile(drawn, QUANTILES, axis=0, weights=weights, method="inverted_cdf")
        for weights in (np.ones(len(logs)), np.exp(logs - logs.max()))
    )
    return np.asarray(abs(after - before).max(axis=0) / np.ptp(before, axis=0))
