"""The paper's receiver and the baselines. Each is one function, as a user's own receiver is."""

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


def paper(packet: PacketSamples, link: Link) -> PacketEstimate:
    """Algorithm 1 on the training pair, then Algorithm 2 on each data symbol."""
    trained = _Trained(packet, packet.model, link)
    y = detector.remove_common_phase(trained.y, trained.response, trained.noise, link)
    return trained.answer(
        detector.algorithm_2(y, trained.response, trained.covariance, trained.basis, link)
    )


def conventional(packet: PacketSamples, link: Link) -> PacketEstimate:
    """Train as if there were no phase noise, then take one phase a symbol from the pilots."""
    trained = _Trained(packet, replace(packet.model, phase_noise=0.0), link)
    y = detector.remove_common_phase(trained.y, trained.response, trained.noise, link)
    return trained.answer(detector.equalise(y, trained.response, link))


def ignore(packet: PacketSamples, link: Link) -> PacketEstimate:
    """Train as if there were no phase noise, then remove the CFO alone."""
    trained = _Trained(packet, replace(packet.model, phase_noise=0.0), link)
    return trained.answer(detector.equalise(trained.y, trained.response, link))


def receive_packet(receiver: str, packet: PacketSamples, link: Link) -> PacketEstimate:
    """Run `paper`, `conventional` or `ignore`, by name."""
    functions = {function.__name__: function for function in (paper, conventional, ignore)}
    if receiver not in functions:
        raise InputError(f"receiver is {receiver!r}, but must be one of {', '.join(functions)}")
    return functions[receiver](packet, link)


def estimate_without_phase_noise(
    y_source: ComplexArray,
    y_relay: ComplexArray,
    s_source: ComplexArray,
    s_relay: ComplexArray,
    model: Model,
) -> Estimate:
    """The baselines' training: Algorithm 1 with the channels and the CFOs alone."""
    return estimate_paper(y_source, y_relay, s_source, s_relay, replace(model, phase_noise=0.0))


class _Trained:
    """What a packet's training pair gives the detectors."""

    def __init__(self, packet: PacketSamples, model: Model, link: Link) -> None:
        n, self._link = link.carriers, link
        self.basis = phase_basis(n, TERMS, model.phase_noise)
        if packet.y_relay is None:
            estimate = _estimate_combined(packet.y_source, packet.s_source, model, self.basis)
        else:
            estimate = estimate_paper(
                packet.y_source, packet.y_relay, packet.s_source, packet.s_relay, model
            )
        self.estimate = estimate
        self.response = packet.delay * np.fft.fft(model.combined(estimate.h, estimate.g, n), n)
        self.covariance = noise_covariance(estimate.g, model, n)
        self.noise = detector.carrier_noise(self.covariance)
        times = packet.data_offsets[:, None] + np.arange(n)
        self.y = packet.y_data * np.exp(-2j * np.pi * (estimate.cfo or 0.0) * times / n)
        """The data symbols, less the estimated CFO."""

    def answer(self, symbols: ComplexArray) -> PacketEstimate:
        power = np.maximum(np.abs(self.response) ** 2, 1e-12 * self.noise)
        return PacketEstimate(
            symbols, self.estimate, (self.noise / power)[self._link.data_carriers]
        )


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
