"""The two quantiles that confidence limits need.

SciPy has them, but loading its special functions would be a tenth of a replay's start-up. Both are
found by Newton's method on a concave function, which cannot diverge.
"""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np

_MOST_STEPS = 50
_TOLERANCE = 1e-6  # of a step. The next would be about its square
_LARGE_SHAPE = 2000
"""Beyond it, Wilson and Hilferty's cube of a normal variable errs by under 1e-7."""
_SERIES = np.arange(1.0, 600)
_PANELS = 256


def gamma_quantile(shape: float, p: float) -> float:
    """The x at which P(shape, x) = p, for a `p` that is not within 0.001 of 1.

    P(a, x) = xᵃ e⁻ˣ S / Γ(a + 1),   S = 1 + Σₙ xⁿ / ((a + 1) … (a + n))
    """
    if not shape > 0:
        return math.nan
    root = 1 - 1 / (9 * shape) + NormalDist().inv_cdf(p) / (3 * math.sqrt(shape))
    if shape > _LARGE_SHAPE:
        return shape * root**3
    wanted = math.log(p) + math.lgamma(shape + 1)
    log_x = math.log(shape * root**3) if shape > 1 and root > 0 else wanted / shape
    for _ in range(_MOST_STEPS):
        x = math.exp(log_x)
        series = 1 + float(np.cumprod(x / (shape + _SERIES)).sum())
        step = (wanted - shape * log_x + x - math.log(series)) * series / shape
        log_x += step
        if not abs(step) > _TOLERANCE:
            break
    return math.exp(log_x)


@lru_cache(maxsize=16)
def student_quantile(freedom: float, p: float) -> float:
    """The t at which P(T < t) = p, for `p` from ½ to 0.975 and `freedom` ν from 1 up.

    P(T < √ν tan θ) = ½ + c ∫₀^θ cos^(ν - 1),   c = Γ((ν + 1) / 2) / (√π Γ(ν / 2))
    """
    c = math.exp(math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)) / math.sqrt(math.pi)
    angle = math.atan(NormalDist().inv_cdf(p) / math.sqrt(freedom))
    points = np.linspace(0, 1, 2 * _PANELS + 1)
    for _ in range(_MOST_STEPS):
        density = c * np.cos(angle * points) ** (freedom - 1)
        simpson = (density[:-1:2] + 4 * density[1::2] + density[2::2]).sum() / (6 * _PANELS)
        step = float((p - 0.5 - angle * simpson) / density[-1])
        angle += step
        if step < _TOLERANCE * angle:
            break
    return math.sqrt(freedom) * math.tan(angle)
