"""Whether the two-hop channel changes during a capture, and how fast.

Both are measured as products of two differences that share no packet, so that noise, however loud,
adds scatter and no bias. Common phase and delay are taken out first: the oscillators move those.
"""

from itertools import compress
from statistics import median

import numpy as np

from testbed.analysis.mse.data_aided import Band, in_one_frame, mean_power, undisturbed
from testbed.analysis.mse.sampling import PacketRun
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.theory.metrics import align_response

_LEAST_CHANGE = 1e-3
"""Of the channel's power."""
_OF_THE_NOISE = 0.5
"""A smaller change is within twice an estimate's own error."""
_STANDARD_ERRORS = 5


class Drift:
    """Follows the sampled runs of one recording."""

    def __init__(self, band: Band) -> None:
        self.found = False
        self._band = band
        self._first: tuple[ComplexArray, float] | None = None
        self._slow_rate = 0.0
        self._sums = np.zeros(3)  # the count, Σ x and Σ (x - x̄)², with x = (2π × rate)²

    @property
    def rate(self) -> float | None:
        """The RMS Doppler spread in cycles a sample, ‖dC/dt‖ / 2π‖C‖, if there is drift."""
        return (self._fast_rate() or self._slow_rate) if self.found else None

    def add(self, run: PacketRun) -> None:
        """Take in the next sampled run."""
        k = self._band.carriers
        noise = np.array([trial.noise for trial in run.trials])[:, k].mean(axis=1)
        quiet = undisturbed(noise)
        trials, noise = list(compress(run.trials, quiet)), noise[quiet]
        if len(trials) < 4:
            return
        times = np.array([trial.start for trial in trials], float)
        fits = in_one_frame(self._band, np.array([trial.channel for trial in trials])[:, k], noise)
        power = mean_power(fits)
        noise /= power
        least = max(_LEAST_CHANGE, _OF_THE_NOISE * median(noise.tolist()))
        self._between_packets(fits / np.sqrt(power), times, least)
        self._since_the_start(fits, times, least)

    def _between_packets(self, fits: ComplexArray, times: RealArray, least: float) -> None:
        """‖dC/dt‖² from each four packets: the outer two's difference times the inner two's."""
        outer = (fits[3:] - fits[:-3]) / (times[3:] - times[:-3])[:, None]
        inner = (fits[2:-1] - fits[1:-2]) / (times[2:-1] - times[1:-2])[:, None]
        squares = (outer * inner.conj()).real.sum(axis=1) / fits.shape[1]
        spread = squares - squares.mean() if len(squares) > 3 else squares
        self._sums += len(squares), squares.sum(), spread @ spread
        self.found |= bool((np.pi * self._fast_rate() * np.ptp(times)) ** 2 > least)

    def _fast_rate(self) -> float:
        """The rate as neighbouring packets show it, or 0 if it is lost in their noise."""
        count, total, scatter = self._sums
        clear = total > _STANDARD_ERRORS * np.sqrt(scatter)
        return float(np.sqrt(total / count) / (2 * np.pi)) if clear else 0.0

    def _since_the_start(self, fits: ComplexArray, times: RealArray, least: float) -> None:
        """Hold two independent measures from each half of the run against the first two."""
        middle = (len(fits) + 1) // 2
        shares = np.zeros((2, 2, len(fits)))
        shares[0, 0, :middle:2] = shares[0, 1, 1:middle:2] = 1
        shares[1, 0, middle::2] = shares[1, 1, middle + 1 :: 2] = 1
        halves = shares / shares.sum(axis=2, keepdims=True) @ fits
        moments = [float(times[:middle].mean()), float(times[middle:].mean())]
        if self._first is None:
            self._first = halves[0], moments[0]
        first, since = self._first
        moved = align_response(halves, first, self._band.carriers) - first
        for now, (a, b), time in zip(halves, moved, moments, strict=True):
            power = mean_power(now)
            change, doubt = np.vdot(b, a).real / (len(a) * power), mean_power(a - b) / power
            if change > max(least, doubt) and not self._slow_rate:
                self.found = True
                self._slow_rate = float(change**0.5 / (2 * np.pi * (time - since)))
