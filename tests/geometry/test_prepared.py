"""Threads never share a prepared shape, which would corrupt memory."""

from concurrent.futures import ThreadPoolExecutor

import shapely
from support import COARSE, SQUARE, problem

from fem_reserves.geometry.prepared import prepared
from fem_reserves.solvers.methods import SOLVERS


def test_each_thread_has_its_own_copy():
    shape = shapely.Point(0.1, 0.2).buffer(1)
    with ThreadPoolExecutor(1) as pool:
        own, other = prepared(shape), pool.submit(prepared, shape).result()
    assert own is prepared(shape) and own is not other and own == other == shape
    assert shapely.is_prepared([own, other, shape]).tolist() == [True, True, False]


def test_the_solvers_leave_a_layouts_shapes_unprepared():
    posed = problem(**COARSE, design__cells=SQUARE)
    for solver in SOLVERS.values():
        solver(posed)
    assert not shapely.is_prepared([posed.layout.habitat, posed.layout.protected]).any()
