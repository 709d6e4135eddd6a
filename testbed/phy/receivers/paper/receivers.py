"""The paper's receiver and the baselines. Each is one function, as a user's own receiver is."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.receivers.paper import detector
from testbed.phy.receivers.paper.estimator import TERMS, estimate_paper
from testbed.phy.receivers.reception import PacketEstimate, PacketSamples
from testbed.phy.receivers.registry import PacketFunction
from testbed.phy.theory.matrices import noise_lags, phase_basis
from testbed.phy.theory.model import Estimate, Model
from testbed.phy.waveform.link import Link


def paper(packet: PacketSamples, link: Link) -> PacketEstimate:
    """Algorithm 1 on the training pair, then Algorithm 2 on each data symbol."""
    trained = _Trained(packet, packet.model, link)
    y = trained.y * trained.back
    basis = phase_basis(link.carriers, TERMS, packet.model.phase_noise)
    return trained.answer(detector.algorithm_2(y, trained.response, trained.lags, basis, link))


def conventional(packet: PacketSamples, link: Link) -> PacketEstimate:
    """Train as if there were no phase noise, then take one phase a symbol from the pilots."""
    return _without_phase_noise(packet, link).equalised(common_phase=True)


def ignore(packet: PacketSamples, link: Link) -> PacketEstimate:
    """Train as if there were no phase noise, then remove the CFO alone."""
    return _without_phase_noise(packet, link).equalised(common_phase=False)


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


def sharing_baselines() -> dict[str, PacketFunction]:
    """Both baselines, by name, which train only once on a packet. Nothing may then change it."""
    done: dict[int, tuple[PacketSamples, _Trained]] = {}  # holding a packet keeps its id its own

    def baseline(packet: PacketSamples, link: Link, common_phase: bool) -> PacketEstimate:
        if id(packet) not in done:
            done[id(packet)] = packet, _without_phase_noise(packet, link)
        return done[id(packet)][1].equalised(common_phase)

    return {
        "conventional": lambda packet, link: baseline(packet, link, common_phase=True),
        "ignore": lambda packet, link: baseline(packet, link, common_phase=False),
    }


def _without_phase_noise(packet: PacketSamples, link: Link) -> "_Trained":
    return _Trained(packet, replace(packet.model, phase_noise=0.0), link)


class _Trained:
    """What a packet's training pair gives the detectors."""

    def __init__(self, packet: PacketSamples, model: Model, link: Link) -> None:
        n, self._link = link.carriers, link
        _check_shapes(packet, link)
        self.estimate = estimate = estimate_paper(
            packet.y_source, packet.y_relay, packet.s_source, packet.s_relay, model
        )
        self.lags = noise_lags(estimate.g, model, n)
        self.y, self.spectra, self.back, self.response, self.noise = detector.demodulate(
            _as_compiled(packet.y_data, np.complex128),
            _as_compiled(packet.data_offsets, np.float64),
            float(estimate.cfo or 0.0),
            model.combined(estimate.h, estimate.g, n),
            _as_compiled(packet.delay, np.complex128),
            self.lags,
            detector.known_values(link)[0],
        )

    def equalised(self, common_phase: bool) -> PacketEstimate:
        spectra = self.spectra * self.back if common_phase else self.spectra
        return self.answer(detector.equalise(spectra, self.response, self._link))

    def answer(self, symbols: ComplexArray) -> PacketEstimate:
        power = np.maximum(np.abs(self.response) ** 2, 1e-12 * self.noise)
        return PacketEstimate(
            symbols, self.estimate, (self.noise / power)[self._link.data_carriers]
        )


def _check_shapes(packet: PacketSamples, link: Link) -> None:
    """Compiled loops would read past the end of an array that is too short."""
    rows, n = link.data_symbols, link.carriers
    for name, shape in ("y_data", (rows, n)), ("data_offsets", (rows,)), ("s_source", (n,)):
        if (given := np.shape(getattr(packet, name))) != shape:
            raise InputError(f"{name} has shape {given}, but this link needs {shape}")
    if packet.model.taps > n:
        raise InputError(f"the model has {packet.model.taps} taps, more than the {n} subcarriers")


def _as_compiled(array: NDArray[Any], kind: type) -> NDArray[Any]:
    """A copy of the one type that the code is compiled for."""
    return np.array(array, kind, order="C")


def genie(y_data: ComplexArray, phase: RealArray, taps: ComplexArray, link: Link) -> ComplexArray:
    """The data [symbols, data subcarriers], equalised with the truth. For simulation only.

    `y_data` and its true `phase` are [symbols, N], and `taps` is the true two-hop response.
    """
    spectra = np.fft.fft(y_data * np.exp(-1j * phase), norm="ortho")
    return detector.equalise(spectra, np.fft.fft(taps, link.carriers), link)
