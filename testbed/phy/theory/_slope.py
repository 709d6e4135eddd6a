"""The phase slope across subcarriers, and the common phase, that best align two responses."""

import math

import numpy as np

from testbed.phy._simd.fallback import compiled_if_possible
from testbed.phy.arrays import ComplexArray, IntArray, RealArray

_NEWTON_STEPS = 4


def best_alignment(product: ComplexArray, k: IntArray) -> tuple[RealArray, ComplexArray]:
    """The τ [...] in ±π that maximises |Σₖ productₖ exp(jτk)|, and exp(jτk - jφ) [..., K].

    φ is the angle of that sum. τ comes from an FFT grid, and then from Newton's method.
    """
    k = np.array(k, np.int64)
    span = int(k.max() - k.min())
    rows = np.array(product, np.complex128, order="C").reshape(-1, len(k))
    spectrum = np.zeros((len(rows), 4 << span.bit_length()), np.complex128)
    spectrum[:, k] = rows
    slopes, turns = np.empty(len(rows)), np.empty_like(rows)
    grid = np.ascontiguousarray(np.fft.fft(spectrum))
    _refine(grid, rows, k, k - k.min(), np.empty(span + 1, np.complex128), slopes, turns)
    return slopes.reshape(product.shape[:-1]), turns.reshape(product.shape)


@compiled_if_possible
def _refine(
    grid: ComplexArray,
    products: ComplexArray,
    k: IntArray,
    rank: IntArray,
    powers: ComplexArray,
    slopes: RealArray,
    turns: ComplexArray,
) -> None:
    """Fill `slopes` and `turns`. `rank` is `k` less its least: a common turn changes nothing."""
    step = 2 * math.pi / grid.shape[1]
    for row in range(len(slopes)):
        slope, highest = 0.0, 0.0
        for i in range(grid.shape[1]):
            height = (grid[row, i] * grid[row, i].conjugate()).real
            if height > highest:
                slope, highest = -i * step, height
        move = step
        for steps in range(_NEWTON_STEPS + 1):
            power, turn = 1 + 0j, complex(math.cos(slope), math.sin(slope))
            for i in range(len(powers)):
                powers[i], power = power, power * turn
            m0 = m1 = m2 = 0j
            for i in range(len(k)):
                term = products[row, i] * powers[rank[i]]
                m0, m1, m2 = m0 + term, m1 + term * k[i], m2 + term * (k[i] * k[i])
            if steps == _NEWTON_STEPS or abs(move) < 1e-4 * step:  # the next would be its square
                break
            curvature = (m0.conjugate() * m2).real - (m1.conjugate() * m1).real
            move = (m0.conjugate() * m1).imag / curvature if curvature > 0 else 0.0
            slope -= min(max(move, -step), step)
        slopes[row] = slope + 2 * math.pi if slope < -math.pi else slope
        angle = math.atan2(m0.imag, m0.real)
        back = complex(math.cos(angle), -math.sin(angle))
        for i in range(len(k)):
            turns[row, i] = powers[rank[i]] * back
