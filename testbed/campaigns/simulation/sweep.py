"""What a Monte Carlo sweep covers."""

import math
from dataclasses import dataclass, field
from itertools import product
from numbers import Integral
from typing import TYPE_CHECKING

from testbed import phy
from testbed.campaigns._paired import AT_BER, check_ber
from testbed.errors import InputError
from testbed.phy.receivers import registry

if TYPE_CHECKING:
    _Receiver = registry.AnyReceiver
else:
    _Receiver = str  # which is all that a results file holds

MAX_POINTS = 1000
MAX_TRIALS = 1_000_000


@dataclass(frozen=True)
class Sweep:
    """Every pairing of an SNR and a phase-noise variance, with `trials` packets at each.

    As in the paper, both noise variances are 1, and the SNR is the power of each subcarrier that
    the source and the relay send. Every trial draws new channels, CFOs, noise and payload.

    >>> from testbed.campaigns import simulation
    >>> sweep = simulation.Sweep(snr_db=(10.0, 20.0, 30.0), phase_noise=(1e-4, 1e-3), trials=50)
    >>> len(sweep.conditions)
    6
    """

    snr_db: tuple[float, ...] = (10.0, 20.0, 30.0, 40.0)
    phase_noise: tuple[float, ...] = (1e-4,)
    receivers: tuple[_Receiver, ...] = ("joint", "paper", "conventional", "ignore", "genie")
    """Each is a name, `FILE.py:FUNCTION` or a function. In `Results.sweep`, all are names."""
    trials: int = 100
    seed: int = 0
    link: phy.Link = field(default_factory=lambda: phy.Link.preset("paper"))
    """Its `h_taps` and `g_taps` are also the channel's; where it has none, the channel has six."""
    gain: float | None = 1.0
    """The relay's α. With None, the gain rule makes the relay send the source's power."""
    detect: bool = True
    """With False, only the training is estimated, and there is no BER."""
    receiver_hashes: dict[str, str] = field(default_factory=dict, compare=False)
    """Of each receiver's source, once the sweep has run."""
    at_ber: float = AT_BER
    """The BER at which one receiver's SNR gain over another is given."""

    def __post_init__(self) -> None:
        check_ber(self.at_ber)
        for name, low, high in (("snr_db", -30, 100), ("phase_noise", 0, 0.1)):
            for value in getattr(self, name):
                if not low <= value <= high:
                    raise InputError(f"{name} is {value:g}, but must be from {low} to {high}")
        for receiver in self.receivers:
            # A results file holds a sweep, and reading one must load no code.
            unloaded = isinstance(receiver, str) and receiver not in self.receiver_hashes
            if unloaded and not registry.is_in_a_file(str(receiver)):
                registry.registered(str(receiver), truth=True)
        for name in ("snr_db", "phase_noise", "receivers"):
            values = getattr(self, name)
            if not len(values) or len(set(values)) < len(values):
                raise InputError(f"{name} needs at least one value, and none twice")
        if len(self.snr_db) * len(self.phase_noise) > MAX_POINTS:
            raise InputError(f"snr_db and phase_noise make more than {MAX_POINTS} points")
        if not isinstance(self.trials, Integral) or not 1 <= self.trials <= MAX_TRIALS:
            raise InputError(f"trials is {self.trials}, but must be from 1 to {MAX_TRIALS}")
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed is {self.seed}, but must be a whole number from 0 up")
        taps = self.model(0.0, 0.0).taps
        if taps > self.link.cp + 1:
            raise InputError(
                f"the channel has {taps} taps, but a prefix of {self.link.cp} samples holds"
                f" {self.link.cp + 1}: raise cp, or lower h_taps and g_taps"
            )

    @property
    def names(self) -> list[str]:
        """The receivers of a sweep that has run, whose code is then no longer part of it."""
        return [receiver for receiver in self.receivers if isinstance(receiver, str)]

    @property
    def conditions(self) -> list[tuple[float, float]]:
        """Each (SNR in dB, phase-noise variance), SNR varying fastest."""
        return [(snr, variance) for variance, snr in product(self.phase_noise, self.snr_db)]

    def model(self, snr_db: float, phase_noise: float) -> phy.Model:
        """The channel's statistics at one point."""
        power = amplitude(snr_db) ** 2 * len(self.link.used_carriers) / self.link.carriers
        return phy.Model(
            h_taps=self.link.h_taps or 6,
            g_taps=self.link.g_taps or 6,
            phase_noise=phase_noise,
            gain=phy.relay_gain(power, power) if self.gain is None else self.gain,
        )


def amplitude(snr_db: float) -> float:
    """What scales a subcarrier of unit power to this SNR."""
    return math.pow(10, snr_db / 20)
