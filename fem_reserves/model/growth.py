"""The growth laws. Each is a cubic, g(u) = u (c₁ + c₂ u + c₃ u²)."""

from typing import Any, Literal

import numpy as np

GrowthLaw = Literal["allee-logistic", "logistic", "allee", "none"]


def cubic(law: GrowthLaw, rate: Any, threshold: Any, capacity: Any) -> tuple[Any, Any, Any]:
    """(c₁, c₂, c₃) for rate a, threshold A and capacity K, which may be arrays.

    `allee-logistic` is a u (u/A − 1)(1 − u/K), `logistic` is a u (1 − u/K), `allee` is
    a u (u/A − 1), and `none` is 0. A map may mark unsuitable ground: the first takes K = A where
    K is less, and the second is −a u where K = 0.
    """
    a, A, K = rate, threshold, capacity
    if law == "allee-logistic":
        K = np.maximum(K, A)
        return -a, a / A + a / K, -a / (A * K)
    if law == "logistic":
        return np.where(K > 0, a, -a), -a / np.where(K > 0, K, np.inf), 0 * a
    if law == "allee":
        return -a, a / A, 0 * a
    return 0 * a, 0 * a, 0 * a


def degraded(law: GrowthLaw, terms: Any, threshold: float, part: float) -> tuple[Any, Any, Any]:
    """The `cubic`'s terms when only a part of the capacity is left."""
    c1, c2, c3 = terms
    if law == "allee-logistic":
        return cubic(law, -c1, threshold, part * largest_root(c1, c2, c3))
    return c1, c2 / part if law == "logistic" else c2, c3


def per_capita(c1: Any, c2: Any, c3: Any, u: Any) -> Any:
    """g(u)/u."""
    return c1 + u * (c2 + u * c3)


def slope(c1: Any, c2: Any, c3: Any, u: Any) -> Any:
    """g′(u)."""
    return c1 + u * (2 * c2 + 3 * u * c3)


def largest_root(c1: Any, c2: Any, c3: Any) -> Any:
    """The density above which g is negative: K, or 0 for a law that has none."""
    with np.errstate(all="ignore"):
        cubic_root = (c2 + np.sqrt(np.maximum(c2 * c2 - 4 * c1 * c3, 0))) / (-2 * c3)
        return np.where(c3 < 0, cubic_root, np.where(c2 < 0, np.maximum(c1 / -c2, 0), 0.0))


def logistic_solution(initial: Any, rate: Any, capacity: Any, time: float) -> Any:
    """The solution of u′ = r u (1 − u/K)."""
    decay = np.exp(-np.minimum(rate * time, 700.0))
    return initial * capacity / (initial + (capacity - initial) * decay)


def recovery_level(threshold: float) -> float:
    """The density that counts as above A. Blocks that start at A must not count by rounding."""
    return threshold * (1 + 1e-9)
