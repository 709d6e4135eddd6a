"""The statistical model of one training pair, and what an estimator makes of it."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import InputError
from testbed.phy.arrays import ComplexArray, RealArray

__all__ = ["Bound", "Estimate", "Model"]


@dataclass(frozen=True)
class Model:
    """What a receiver is told about the two hops (equations 10 and 11).

        y_source = α Λ(δ_s) (Fᴴ Λ(s_source) F_L c + G v) + w,   c = h * g
        y_relay  =   Λ(δ_r)  Fᴴ Λ(s_relay)  F_L g        + w

    Each phase track δ is a CFO ramp plus Wiener phase noise.

    h_taps, g_taps: lengths of the source-to-relay and relay-to-destination responses.
    relay_noise, noise: variances of v at the relay and of w at the destination.
    phase_noise: variance of the Wiener step, in rad² a sample.
    gain: the relay's amplitude gain α.
    shift: the first hop's CFO in subcarrier spacings. The forwarded signal meets g that far off
        centre, which the paper ignores: see `forwarded`.

    >>> import numpy as np
    >>> from testbed import phy
    >>> model = phy.Model(h_taps=2, g_taps=2)
    >>> model.combined(np.array([1, 0.5]), np.array([1, -0.5]), 64).real.tolist()
    [1.0, 0.0, -0.25]
    """

    h_taps: int = 6
    g_taps: int = 6
    relay_noise: float = 1.0
    noise: float = 1.0
    phase_noise: float = 1e-4
    gain: float = 1.0
    shift: float = 0.0

    def __post_init__(self) -> None:
        for name in ("h_taps", "g_taps"):
            value = getattr(self, name)
            if not isinstance(value, (int, Integral)) or int(value) < 1:
                raise InputError(f"{name} is {value!r}, but must be a whole number from 1 up")
        for name in ("relay_noise", "noise", "phase_noise", "gain", "shift"):
            value = getattr(self, name)
            if not isinstance(value, (float, Real)) or not math.isfinite(value):
                raise InputError(f"{name} is {value!r}, but must be a finite number")
        for name in ("relay_noise", "phase_noise"):
            if getattr(self, name) < 0:
                raise InputError(f"{name} is {getattr(self, name)}, but a variance is not negative")
        for name in ("noise", "gain"):
            if getattr(self, name) <= 0:
                raise InputError(f"{name} is {getattr(self, name)}, but must be above 0")

    @property
    def taps(self) -> int:
        """Length of the combined response, L = L_h + L_g - 1."""
        return self.h_taps + self.g_taps - 1

    def forwarded(self, g: ComplexArray, carriers: int) -> ComplexArray:
        """The second hop as the forwarded signal meets it: g_l exp(-j2π shift l / N)."""
        turn: ComplexArray = np.exp(-2j * np.pi * self.shift / carriers * np.arange(len(g)))
        return g * turn

    def combined(self, h: ComplexArray, g: ComplexArray, carriers: int) -> ComplexArray:
        """The two-hop response α c, shape [taps], relay gain included."""
        return self.gain * np.convolve(h, self.forwarded(g, carriers))


@dataclass(frozen=True, eq=False)
class Estimate:
    """Both hops and the phase tracks, from one training pair.

    A common phase can move freely between each hop and the tracks (equation 32), so compare
    estimates with `squared_errors` and not directly.

    h, g: taps, shapes [h_taps] and [g_taps].
    phase: CFO ramp plus phase noise of the two-hop symbol, [N] radians.
    relay_phase: the same for the relay's symbol.
    cfo, relay_cfo: the slopes of those ramps, in subcarrier spacings.
    iterations: how many the estimator ran.

    >>> import numpy as np
    >>> from testbed import phy
    >>> estimate = phy.Estimate(h=np.array([1, 0.5j]), g=np.array([1j]), phase=np.zeros(64))
    >>> estimate.h.shape, estimate.cfo
    ((2,), None)
    """

    h: ComplexArray
    g: ComplexArray
    phase: RealArray
    relay_phase: RealArray | None = None
    cfo: float | None = None
    relay_cfo: float | None = None
    iterations: int = 0


@dataclass(frozen=True)
class SquaredErrors:
    """Summed squared errors of h, g and the phase track: an estimate's, or their lower bound.

    >>> import numpy as np
    >>> from testbed import phy
    >>> errors, bound = phy.Bound(h=4e-3, g=2e-3, phase=0.1), phy.Bound(2e-3, 2e-3, 0.1)
    >>> print(f"{10 * np.log10(errors.h / bound.h):.1f} dB over the bound")
    3.0 dB over the bound
    """

    h: float
    g: float
    phase: float


Bound = SquaredErrors  # a released name


def as_vector(name: str, values: ArrayLike, length: int | None = None) -> ComplexArray:
    """`values` as a finite complex128 vector, or an error that names the argument."""
    try:
        vector = np.asarray(values, dtype=np.complex128)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if vector.ndim != 1 or vector.size == 0:
        raise InputError(f"{name} has shape {vector.shape}, but must be one non-empty vector")
    if length is not None and len(vector) != length:
        raise InputError(f"{name} has {len(vector)} values, but {length} are needed")
    if not np.isfinite(vector).all():
        raise InputError(f"{name} holds NaN or infinite values")
    return vector


def as_training(
    s_source: ArrayLike, s_relay: ArrayLike, model: Model
) -> tuple[ComplexArray, ComplexArray]:
    """Both training symbols, checked to have enough subcarriers in use for the model's taps."""
    source = as_vector("s_source", s_source)
    relay = as_vector("s_relay", s_relay, len(source))
    if model.taps > len(source):
        raise InputError(
            f"h_taps and g_taps combine to {model.taps} taps, "
            f"more than the {len(source)} subcarriers"
        )
    for name, symbol, taps in (
        ("s_source", source, model.h_taps),
        ("s_relay", relay, model.g_taps),
    ):
        used = np.count_nonzero(symbol)
        if used <= taps:
            raise InputError(
                f"{name} uses {used} subcarriers, too few to fit {taps} taps and a CFO"
            )
    return source, relay
