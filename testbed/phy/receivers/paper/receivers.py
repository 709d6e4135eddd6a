"""Each reference receiver, from a synchronised packet to its equalised data."""

from dataclasses import replace

import numpy as np

from testbed.errors import InputError
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.receivers.paper import detector
from testbed.phy.receivers.paper.estimator import TERMS, estimate_paper, one_hop_map, solve
from testbed.phy.receivers.reception import PacketEstimate, PacketSamples
from testbed.phy.theory.matrices import noise_covariance, phase_basis, training_matrix
from testbed.phy.theory.model import Estimate, Model
from testbed.phy.waveform.link import Link

_RECEIVERS = ("paper", "conventional", "ignore")


def receive_packet(receiver: str, packet: PacketSamples, link: Link) -> PacketEstimate:
    """Estimate from the training pair, then equalise the data.

    `paper` runs Algorithms 1 and 2. The baselines train as if there were no phase noise; then
    `conventional` takes one phase a symbol from the pilots, and `ignore` removes the CFO alone.
    """
    if receiver not in _RECEIVERS:
        raise InputError(f"receiver is {receiver!r}, but must be one of {', '.join(_RECEIVERS)}")
    n = link.carriers
    model = packet.model if receiver == "paper" else replace(packet.model, phase_noise=0.0)
    basis = phase_basis(n, TERMS, model.phase_noise)
    if packet.y_relay is None:
        estimate = _estimate_combined(packet.y_source, packet.s_source, model, basis)
    else:
        estimate = estimate_paper(
            packet.y_source, packet.y_relay, packet.s_source, packet.s_relay, model
        )

    response = packet.delay * np.fft.fft(model.combined(estimate.h, estimate.g, n), n)
    covariance = noise_covariance(estimate.g, model, n)
    noise = detector.carrier_noise(covariance)
    times = packet.data_offsets[:, None] + np.arange(n)
    y = packet.y_data * np.exp(-2j * np.pi * (estimate.cfo or 0.0) * times / n)
    if receiver != "ignore":
        y = detector.remove_common_phase(y, response, noise, link)
    if receiver == "paper":
        symbols = detector.algorithm_2(y, response, covariance, basis, link)
    else:
        symbols = detector.equalise(y, response, link)
    power = np.maximum(np.abs(response) ** 2, 1e-12 * noise)
    return PacketEstimate(estimate, symbols, (noise / power)[link.data_carriers])


def genie(y_data: ComplexArray, phase: RealArray, taps: ComplexArray, link: Link) -> ComplexArray:
    """The data [symbols, data subcarriers], equalised with the truth. For simulation only.

    `y_data` and its true `phase` are [symbols, N], and `taps` is the true two-hop response.
    """
    return detector.equalise(y_data * np.exp(-1j * phase), np.fft.fft(taps, link.carriers), link)


def _estimate_combined(
    y: ComplexArray, s: ComplexArray, model: Model, basis: RealArray
) -> Estimate:
    """With no relay training the hops are one channel, and the one-hop estimator fits it as h."""
    cfo, phase = one_hop_map(y, s, model.h_taps, model, basis)
    training = model.gain * training_matrix(s, model.h_taps)
    h = solve(training.conj().T @ training, training.conj().T @ (np.exp(-1j * phase) * y))
    return Estimate(h, np.eye(model.g_taps, dtype=np.complex128)[0], phase, cfo=cfo)
