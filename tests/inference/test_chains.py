"""Chains whose random start has no posterior density."""

from types import SimpleNamespace

import numpy as np
import pytest

from fem_reserves.inference.chains import CHAINS, Coordinates, sample
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.executor import Executor


def draws(starts, half_width, beyond=-np.inf):
    """Of a normal law with a standard deviation of 0.01, which is cut off at the half-width."""

    def at(x):
        if abs(x[0]) < half_width:
            return -(x[0] ** 2) / 2e-4, -x / 1e-4, None
        return beyond * (1 + abs(x[0])), np.sign(x) * (beyond if beyond > -np.inf else 0), None

    posterior = SimpleNamespace(at=at, leading=1, size=1, padded=np.asarray)
    frame = Coordinates(posterior, np.eye(1), np.resize(starts, (CHAINS, 1)))
    return sample(frame, 100, [0], Executor(1), Checkpoints(), "").draws


@pytest.mark.parametrize(
    ("starts", "beyond"), [([0.0], -np.inf), ([0.0], -1e200), ([0.0, 9.0], -np.inf)]
)
def test_a_chain_moves_its_start_to_where_the_posterior_is(starts, beyond):
    found = draws(starts, 0.05, beyond)
    assert abs(found.mean()) < 0.003 and found.std() == pytest.approx(0.01, rel=0.25)


def test_a_posterior_of_zero_everywhere_gets_a_message(caplog):
    with pytest.raises(ComputationError, match=r"probability of 0.*\[uncertain\]"):
        draws([0.0], 0)
    assert not any(record.exc_info for record in caplog.records)
