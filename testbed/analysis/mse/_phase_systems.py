"""Linear systems in a phase track's information matrix, for all the packets of a run at once.

These loops stand in for SciPy's solvers, which take one matrix a call and are slow to import.
"""

from testbed.phy._simd.fallback import compiled_if_possible
from testbed.phy.arrays import ComplexArray, RealArray


@compiled_if_possible
def fill_information(
    means: ComplexArray, precision: ComplexArray, prior: RealArray, information: RealArray
) -> None:
    """Re(Λ(mean)ᴴ precision Λ(mean)) + prior, [packets, N, N], for `means` [packets, N]."""
    for packet in range(len(means)):
        mean = means[packet]
        for i in range(len(mean)):
            own, row = mean[i].conjugate(), information[packet, i]
            for j in range(len(mean)):
                row[j] = (own * precision[i, j] * mean[j]).real + prior[i, j]


@compiled_if_possible
def solve_factored(factors: RealArray, sides: RealArray) -> None:
    """Replace each b of `sides` [packets, N] by (L Lᵀ)⁻¹ b, with L from the lower `factors`."""
    for packet in range(len(sides)):
        factor, x = factors[packet], sides[packet]
        for i in range(len(x)):
            total = x[i]
            for j in range(i):
                total -= factor[i, j] * x[j]
            x[i] = total / factor[i, i]
        for i in range(len(x) - 1, -1, -1):
            x[i] = solved = x[i] / factor[i, i]
            for j in range(i):
                x[j] -= factor[i, j] * solved


@compiled_if_possible
def fill_first_shares(weights: RealArray, stiffness: float, shares: RealArray) -> None:
    """N C₀₀ - 2 Σ C₀ₙ for each row of `weights` [packets, N], where

        C⁻¹ = diag(weights) + stiffness × (the second difference)

    Eliminating from the last sample back leaves `held`, the information on each one from itself and
    those after it, and `total`, which is Σ C₀ₙ / C₀₀ by the end.
    """
    n = weights.shape[1]
    for packet in range(len(weights)):
        held, total = weights[packet, n - 1], 1.0
        for i in range(n - 2, -1, -1):
            passed = stiffness / (stiffness + held)
            held, total = weights[packet, i] + passed * held, 1 + passed * total
        shares[packet] = (n - 2 * total) / held
