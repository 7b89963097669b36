"""Shapes that threads share, made ready for Shapely's quick tests."""

from copy import copy
from functools import lru_cache
from threading import get_ident
from typing import Any

import shapely


def prepared(shape: Any) -> Any:
    """This thread's own prepared copy. GEOS builds a prepared shape's index when it is first used,
    and two threads that do so at once corrupt memory. `contains_xy` and `intersects_xy` prepare
    their argument in place, so a shared shape must come through here for them too."""
    return _copy_for(get_ident(), shape)


@lru_cache(maxsize=16)
def _copy_for(thread: int, shape: Any) -> Any:
    shapely.prepare(own := copy(shape))
    return own
