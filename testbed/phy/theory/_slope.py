"""Refining the phase slope across subcarriers that best aligns two responses."""

import math

from testbed.phy._simd.fallback import compiled_if_possible
from testbed.phy.arrays import ComplexArray, RealArray

_NEWTON_STEPS = 4


@compiled_if_possible
def refine_slopes(products: ComplexArray, k: RealArray, most: float, slopes: RealArray) -> None:
    """Move each τ towards the nearest maximum of |Σₖ productₖ exp(jτk)|, by up to `most` a step."""
    for row in range(len(slopes)):
        for _ in range(_NEWTON_STEPS):
            m0 = m1 = m2 = 0j
            for i in range(len(k)):
                turn = slopes[row] * k[i]
                term = products[row, i] * complex(math.cos(turn), math.sin(turn))
                m0, m1, m2 = m0 + term, m1 + term * k[i], m2 + term * (k[i] * k[i])
            curvature = (m0.conjugate() * m2).real - (m1.conjugate() * m1).real
            move = (m0.conjugate() * m1).imag / curvature if curvature > 0 else 0.0
            slopes[row] -= min(max(move, -most), most)
            if abs(move) < 1e-4 * most:  # the next would be its square
                break
