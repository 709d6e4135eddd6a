"""Least squares with zero forcing, and a phase tracker on the pilots. A good file to start from.

Try it with: testbed replay RECORDING --receiver FILE.py:receive
"""

import numpy as np

from testbed import phy


def fit_taps(y, sent, taps):
    """The `taps` taps that best explain the time samples `y`, given the subcarriers `sent`."""
    matrix = sent[:, None] * np.fft.fft(np.eye(taps), len(y), axis=0)
    return np.linalg.lstsq(matrix, np.fft.fft(y, norm="ortho"), rcond=None)[0]


def receive(packet: phy.PacketSamples, link: phy.Link) -> phy.PacketEstimate:
    """Least squares, a phase tracker on the pilots, and zero forcing."""
    model, n = packet.model, link.carriers

    # The relay's training gives the second hop, g. With no relay burst, h stands for both hops.
    g = np.ones(1)
    if packet.y_relay is not None:
        g = fit_taps(packet.y_relay, packet.s_relay, model.g_taps)
    # The source's training has passed through g too, which leaves the first hop, h.
    through_g = packet.s_source * np.fft.fft(model.forwarded(g, n), n)
    h = fit_taps(packet.y_source, through_g, model.h_taps)

    response = packet.delay * np.fft.fft(model.combined(h, g, n), n)
    spectra = np.fft.fft(packet.y_data, norm="ortho")  # [data symbols, N]

    # Leftover CFO and phase noise turn each symbol as a whole. Its pilots show by how much.
    pilots, data = link.pilot_carriers, link.data_carriers
    expected = link.known[-link.data_symbols :, pilots] * response[pilots]
    turn = np.angle(np.sum(spectra[:, pilots] * expected.conj(), axis=1, keepdims=True))

    # Only `symbols` is needed. With `estimate`, the result also has an MSE beside the bound.
    return phy.PacketEstimate(
        symbols=spectra[:, data] * np.exp(-1j * turn) / response[data],
        estimate=phy.Estimate(h, g, phase=np.zeros(n)),
    )
