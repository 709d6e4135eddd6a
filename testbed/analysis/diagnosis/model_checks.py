"""Signs that a capture lies outside the bound's model, so that no receiver could reach it."""

from collections.abc import Iterator

import numpy as np

from testbed.analysis.mse.data_aided import Band, fit_taps
from testbed.analysis.mse.references import Reference
from testbed.analysis.mse.sampling import PacketRun
from testbed.phy.arrays import ComplexArray, RealArray

_SPUR_RATIO = 10


def model_misfits(
    run: PacketRun, band: Band, measured: Reference, bound: RealArray
) -> Iterator[str]:
    """A note for each sign in this run. `bound` starts with those of h and g."""
    link, model = band.link, measured.model
    left_out = (
        _left_out(band, measured.mean_h, model.h_taps, band.sounded(model.shift)),
        _left_out(band, measured.mean_g, model.g_taps, np.ones(len(band.carriers))),
    )
    # The measured responses are noisy, by less than the bound on a single estimate.
    if np.any(left_out > 3 * bound[:2]):
        cause = (
            "The link fixes the taps, or uses every subcarrier, and the paths do not fall on those "
            "whole samples. Use preset radio, which leaves the taps to the receiver."
            if link.h_taps or link.g_taps or not link.guard_carriers
            else "The channel may be longer than the prefix: raise cp."
        )
        yield (
            "The fitted taps cannot represent the measured channel, so MSE stays above the bound "
            f"at any SNR. {cause}"
        )

    k = np.sort(band.carriers)
    noise = np.median([trial.noise[k] for trial in run.trials], axis=0)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(noise, 5, "reflect"), 11)
    excess = noise / np.median(around, axis=1)
    if excess.max() > _SPUR_RATIO:
        yield (
            f"A tone or spur near subcarrier {k[np.argmax(excess)]:+d} raises the noise there, "
            "which the bound does not allow for. A transmitter's carrier leak is the usual cause."
        )


def _left_out(band: Band, response: ComplexArray, taps: int, weights: RealArray) -> float:
    """The share of the response's power that this many taps leave unexplained."""
    basis = band.basis(taps)
    rest = response - basis @ fit_taps(basis, response, weights)
    return float(weights @ np.abs(rest) ** 2 / (weights @ np.abs(response) ** 2))
