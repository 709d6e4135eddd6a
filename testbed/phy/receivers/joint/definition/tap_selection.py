"""Choosing which taps to fit to each hop, and splitting the noise between relay and destination."""

from copy import deepcopy
from typing import Any

import numpy as np
from scipy import linalg

from testbed.phy.receivers.joint.definition.notation import TINY, Array, power, tap_matrix
from testbed.phy.receivers.joint.shared import training as const
from testbed.phy.receivers.joint.shared.training import PairModels, Responses


def select_taps(r: Responses, models: PairModels) -> PairModels:
    """`models` with taps, tails, delays and relay noise filled in, and their shifts confirmed."""
    m, n = deepcopy(models), len(r.used)
    for i, price in enumerate(r.price[:, 0]):
        seen, weight = r.second_hop[i] * m.scale[i], r.used / m.noise[i]
        _, delay, g, tails = _best_run(seen, np.ones(n), weight, price, r, r.g_taps)
        m.relay_delay[i], m.g_taps[i], m.tails[i, 2:] = delay, len(g), tails / const.G_TAIL_PRIOR

        # The packet shows H G', where G' is G moved by the shift, or G itself in the paper's model.
        seen, noise = r.combined[i] * m.scale[i] / m.source_size[i], r.noise[i] * m.scale[i] ** 2
        sounded = r.used & (np.abs(np.fft.fftfreq(n, 1 / n) + m.shift[i]) < r.edge)
        weight, best = sounded * m.source_size[i] ** 2 / noise, -np.inf
        for shift in (models.shift[i], 0.0):
            through = np.fft.fft(g * np.exp(-2j * np.pi * shift * np.arange(len(g)) / n), n)
            worth, delay, h, tails = _best_run(seen, through, weight, price, r, r.h_taps)
            if worth > best:
                best = worth + const.SHIFT_PREFERENCE
                m.shift[i], m.source_delay[i], m.h_taps[i] = shift, delay, len(h)
                m.tails[i, :2] = tails / const.H_TAIL_PRIOR
                # Sₖ = α²σ_R² |G'ₖ|² + σ_D²
                excess = np.sum(noise[sounded] - m.noise[i])
                m.relay_noise[i] = max(excess / (power(through[sounded]).sum() + TINY), 0)
    return m


def _best_run(
    seen: Array, through: Array, weight: Array, price: float, r: Responses, fixed: int
) -> tuple[float, int, Any, Any]:
    """The run of consecutive taps t that minimises, over its delay and its length L,

        Σₖ weightₖ |seenₖ - throughₖ (A t)ₖ|² + ‖t‖² + price × L

    The normal matrix is the same Toeplitz matrix at every delay. With U its Cholesky factor and
    b the matched filter's output, each further tap explains one more term of ‖U⁻¹ b‖².
    The run then grows by a tap at each end that tapers, as the tail of a fractional delay does.
    Returns what the run explained less its price, its delay, t, and for each end one over the
    power at which its added tap would have paid, or 0 if it has none. `fixed` sets L, if not 0.
    """
    size = fixed or r.most_taps
    a = through[:, None] * tap_matrix(len(seen), r.first_tap + np.arange(r.delays + size))
    gram = (a[:, :size].conj().T * weight) @ a[:, :size] + np.eye(size)
    tap, start = np.ogrid[:size, : r.delays]
    matched = (a.conj().T @ (weight * seen))[start + tap]
    explained = power(linalg.solve_triangular(np.linalg.cholesky(gram), matched, lower=True))
    allowed = (start + tap < r.delays) & (tap + 1 >= fixed)
    worth = np.where(allowed, np.cumsum(explained - price, axis=0), -np.inf)
    last, best = divmod(int(np.argmax(worth)), r.delays)
    delay, length = r.first_tap + best, last + 1

    def fit(delay: int, length: int) -> Any:
        run = through[:, None] * tap_matrix(len(seen), delay + np.arange(length))
        return np.linalg.solve(gram[:length, :length], run.conj().T @ (weight * seen))

    # A tap explains |t|² over its own variance, beyond what the others can.
    variance = np.linalg.inv(gram[:length, :length])[0, 0].real  # the same at either end
    tapers = power(fit(delay, length)[[0, -1]]) / variance < r.taper * price
    grown = tapers & (length + np.cumsum(tapers) <= size)
    delay, length = delay - int(grown[0]), length + int(grown.sum())
    tails = grown / (price * variance)
    return worth[last, best], delay, fit(delay, length), tails
