"""Receiver `genie`: detection with the true channel and phase, which only a simulation has."""

import numpy as np

from testbed.phy.arrays import ComplexArray
from testbed.phy.channel.truth import Truth
from testbed.phy.waveform.link import Link


def equalise(samples: ComplexArray, start: int, link: Link, truth: Truth) -> ComplexArray | None:
    """One packet's data [symbols, data subcarriers], or None where the truth does not cover it.

    `samples` are the packet's, free of DC and image. They begin at `start` in the recording.
    """
    size = link.carriers
    bodies = link.symbol_starts[-link.data_symbols :] + link.cp
    middle = int(bodies.mean())
    snapshot = truth.at(start + middle)
    phase = truth.phase(start + link.data_start, len(samples) - link.data_start)
    if snapshot is None or phase is None:
        return None
    windows = bodies[:, None] + np.arange(size)
    turned = samples[windows] * np.exp(-1j * phase[windows - link.data_start])
    spectra = np.fft.fft(turned, norm="ortho")

    # How far into its symbol's body, by the source's clock, each window opens.
    half = link.packet_samples // 2
    late = (snapshot.source_index - middle + half) % link.packet_samples - half
    lateness = late + (bodies + size / 2 - middle) * snapshot.clock_ppm * 1e-6
    bins = link.data_carriers
    frequencies = np.fft.fftfreq(size)[bins]
    response = snapshot.combined.response(size)[bins] * np.exp(
        2j * np.pi * np.outer(lateness, frequencies)
    )
    symbols: ComplexArray = spectra[:, bins] / np.where(response == 0, np.inf, response)
    return symbols
