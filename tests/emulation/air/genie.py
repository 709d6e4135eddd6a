"""Scores `phy.receive` on the air's samples, beside a genie that is given the truth."""

import numpy as np

from testbed import phy
from tests.emulation.air.rig import capture, rig

# The genie is spared these, since the truth leaves them out.
UNMODELLED = {"dc_dbfs", "leak_dbfs", "iq_gain_db", "iq_phase_deg"}


def genie_errors(samples, truth, link, packets):
    """Bit errors with the true channel, phase and timing, for each packet of the first repeat."""
    n, bins = link.carriers, np.fft.fftfreq(link.carriers)
    first = truth.at(0)
    weights = np.abs(first.combined.values) ** 2
    # The window that has the most of the response's energy well inside the prefix.
    inside = np.convolve(weights, np.hanning(link.cp + 3) ** 0.25)[: len(weights)]
    delay = first.combined.lags[np.argmax(inside)] - 1
    errors = []
    for packet in range(packets):
        symbols = []
        for start in packet * link.packet_samples + link.symbol_starts[-link.data_symbols :]:
            position = start + delay
            position += start + delay - truth.at(position).source_index
            seen = truth.at(position + n // 2)
            late = seen.source_index - n // 2 - start - link.cp
            window = samples[position : position + n] * np.exp(-1j * truth.phase(position, n))
            response = seen.combined.response(n) * np.exp(2j * np.pi * bins * late)
            symbols.append((np.fft.fft(window, norm="ortho") / response)[link.data_carriers])
        points = link.modulation.points
        nearest = np.abs(np.ravel(symbols)[:, None] - points).argmin(axis=1)
        bits = (nearest[:, None] >> np.arange(link.modulation.bits)[::-1]) & 1
        errors.append(np.count_nonzero(bits.ravel() != phy.payload(link, 1, [packet])[0]))
    return np.array(errors)


def trial(table, seed, link, packets):
    """The reception, the truth, and the receiver's and the genie's errors on packets it found."""
    plain = {
        key: {k: v for k, v in part.items() if k not in UNMODELLED} for key, part in table.items()
    }
    with rig(table, {"seed": seed}) as bench:
        samples, truth, _ = capture(bench, "store", link, packets)
    # The first packet's precursors and the last one's tail are cut by the store's seam.
    received = phy.receive(samples[: packets * link.packet_samples], link)
    if plain != table:
        with rig(plain, {"seed": seed}) as bench:
            samples, truth, _ = capture(bench, "store", link, packets)
    whole = (received.index > 0) & (received.index < packets - 1)
    found = received.index[whole]
    errors = np.count_nonzero(received.bits[whole] != phy.payload(link, 1, found), axis=1)
    return received, truth, errors, genie_errors(samples, truth, link, packets - 1)[found]
