"""Least squares with zero forcing: the textbook receiver. It tracks no phase.

Try it with: testbed replay RECORDING --receiver least_squares.py:receive
"""

import numpy as np

from testbed import phy


def fit_taps(y, sent, taps):
    """The `taps` taps that best explain the time samples `y`, given the subcarriers `sent`."""
    matrix = sent[:, None] * np.fft.fft(np.eye(taps), len(y), axis=0)
    return np.linalg.lstsq(matrix, np.fft.fft(y, norm="ortho"), rcond=None)[0]


def receive(packet: phy.PacketSamples, link: phy.Link) -> phy.PacketEstimate:
    """Least squares with zero forcing."""
    model, n = packet.model, link.carriers

    # The relay's training gives the second hop, g. With no relay burst, h stands for both hops.
    g = np.ones(1)
    if packet.y_relay is not None:
        g = fit_taps(packet.y_relay, packet.s_relay, model.g_taps)
    # The source's training has passed through g too, which leaves the first hop, h.
    through_g = packet.s_source * np.fft.fft(model.forwarded(g, n), n)
    h = fit_taps(packet.y_source, through_g, model.h_taps)

    # Zero forcing divides each subcarrier by the response of both hops together.
    response = packet.delay * np.fft.fft(model.combined(h, g, n), n)
    spectra = np.fft.fft(packet.y_data, norm="ortho")
    symbols = spectra[:, link.data_carriers] / response[link.data_carriers]
    return phy.PacketEstimate(symbols=symbols, estimate=phy.Estimate(h, g, phase=np.zeros(n)))
