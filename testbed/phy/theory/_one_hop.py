"""The HCRLB of a direct link."""

from dataclasses import replace

import numpy as np

from testbed.phy.arrays import BoolArray, ComplexArray, RealArray
from testbed.phy.theory.bounds import window_bounds
from testbed.phy.theory.metrics import used_carriers
from testbed.phy.theory.model import Model


def one_hop_bounds(h: ComplexArray, s: ComplexArray, model: Model, fitted: BoolArray) -> RealArray:
    """The bounds on the response and on the phase, [estimates, 2], as in `window_bounds`.

        y = Λ(δ) Fᴴ Λ(s) F_L h + w

    That is (10) with a second hop that is known to be 1, and no noise at the relay. The relay's
    symbol then tells nothing. `fitted` [estimates, h_taps] marks the taps that each estimate fits.
    """
    wire, h_alone = np.ones(1, np.complex128), np.pad(fitted, ((0, 0), (0, 1)))
    model = replace(model, g_taps=1, relay_noise=0.0, gain=1.0, shift=0.0)
    return window_bounds(h, wire, s, s, model, used_carriers(s), h_alone, 0.0)[:, [0, 2]]
