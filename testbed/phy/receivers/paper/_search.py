"""The paper's exhaustive CFO search: a grid, then Brent's method between the best's neighbours."""

import math
from collections.abc import Callable
from typing import TypeVar

from testbed.phy.receivers.paper._compile import step

Given = TypeVar("Given")

REACH, SPACING, TOLERANCE = 8, 1 / 8, 1e-5  # grid points each side; subcarrier spacings
_GOLDEN = (3 - math.sqrt(5)) / 2
_MOST_STEPS = 500


@step
def search(cost: Callable[[float, Given], float], given: Given) -> float:
    """The CFO that minimises `cost(cfo, given)`. SciPy's own method cannot be compiled."""
    best, least = 0.0, math.inf
    for point in range(-REACH, REACH + 1):
        value = cost(point * SPACING, given)
        if value < least:
            best, least = point * SPACING, value

    # Brent, "Algorithms for Minimization without Derivatives", chapter 5. x is the best point so
    # far, w the second best, and v the w before.
    low, high = best - SPACING, best + SPACING
    x = w = v = low + _GOLDEN * (high - low)
    fx = fw = fv = cost(x, given)
    move = earlier = 0.0
    for _ in range(_MOST_STEPS):
        middle, near = (low + high) / 2, math.sqrt(2.2e-16) * abs(x) + TOLERANCE / 3
        if abs(x - middle) <= 2 * near - (high - low) / 2:
            break
        r, q = (x - w) * (fx - fv), (x - v) * (fx - fw)
        p, q = (x - v) * q - (x - w) * r, 2 * (q - r)
        p, q = -p if q > 0 else p, abs(q)
        closing_in = abs(earlier) > near and abs(p) < abs(q * earlier / 2)
        if closing_in and q * (low - x) < p < q * (high - x):
            earlier, move = move, p / q
            if min(x + move - low, high - x - move) < 2 * near:
                move = near if x <= middle else -near
        else:
            earlier = (high if x < middle else low) - x
            move = _GOLDEN * earlier
        u = x + (max(move, near) if move >= 0 else min(move, -near))
        fu = cost(u, given)
        if fu <= fx:
            low, high = (low, x) if u < x else (x, high)
            v, fv, w, fw, x, fx = w, fw, x, fx, u, fu
        else:
            low, high = (u, high) if u < x else (low, u)
            if fu <= fw or w == x:
                v, fv, w, fw = w, fw, u, fu
            elif fu <= fv or v in (x, w):
                v, fv = u, fu
    return x
