"""Our changes to Numba's compiler give what the plain Python functions give."""

import sys
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fem_reserves.runtime.compiled import inner, kernel


class Part(NamedTuple):
    marks: np.ndarray
    counts: np.ndarray


class Whole(NamedTuple):
    flag: bool
    cube: np.ndarray
    part: Part
    pair: tuple[float, float]
    strided: np.ndarray
    offset: int


@inner
def marked(part, k):
    return part.counts[k] * part.marks[k]


@kernel
def fill(whole, places):
    total = whole.pair[0] - whole.pair[1] * whole.flag
    for k in range(len(places)):
        i, j, n = places[k, 0], places[k, 1], places[k, 2]
        whole.cube[i, j, n] += marked(whole.part, i) + whole.strided[j, -1]
        whole.part.marks[i] = whole.cube[-1, 0, n] > 0
        whole.part.counts[n] = whole.offset + k
        total += whole.cube[i, j][n]
    return total


@kernel
def rebuilt(whole, places):
    part = Part(whole.part.marks.copy(), whole.part.counts)
    own = Whole(whole.flag, whole.cube.copy(), part, whole.pair, whole.strided, whole.offset + 1)
    return fill(own, places), own


def record(seed):
    random = np.random.default_rng(seed)
    part = Part(random.random(3) < 0.5, random.integers(9, size=5).astype(np.uint32))
    strided = random.random((4, 6))[:, ::2]
    return Whole(bool(seed % 2), random.normal(size=(3, 4, 5)), part, (0.5, 2.0), strided, seed)


@pytest.mark.parametrize("seed", range(4))
def test_records_and_indices_are_read_and_written_as_in_python(seed):
    """Indices are negative or unsigned, and the record is made in Python or in a kernel."""
    places = np.random.default_rng(seed).integers([-3, -4, -5], [3, 4, 5], (40, 3))
    places = (places % [3, 4, 5]).astype(np.uint32) if seed % 2 else places
    ours, plain = record(seed), record(seed)
    assert fill(ours, places) == pytest.approx(fill.py_func(plain, places), rel=1e-12)
    for one, other in zip((ours.cube, *ours.part), (plain.cube, *plain.part), strict=True):
        assert_array_equal(one, other)
    if seed % 2 == 0:
        total, made = rebuilt(ours, places)
        plain = plain._replace(offset=seed + 1)
        assert total == pytest.approx(fill.py_func(plain, places), rel=1e-12)
        assert_array_equal(made.cube, plain.cube)
        assert made.strided is ours.strided


def test_a_call_neither_keeps_nor_drops_a_reference():
    whole, places = record(0), np.zeros((1, 3), np.int64)
    rebuilt(whole, places)
    arrays = whole.cube, whole.strided, whole.part.counts
    before = list(map(sys.getrefcount, arrays))
    for _ in range(10):
        rebuilt(whole, places)
    assert list(map(sys.getrefcount, arrays)) == before
