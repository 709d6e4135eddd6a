"""Calling a receiver's function, and saying where it went wrong."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from testbed.errors import ReceiverError
from testbed.phy.arrays import RealArray
from testbed.phy.receivers import _user_code
from testbed.phy.receivers.reception import PacketEstimate, PacketSamples
from testbed.phy.receivers.registry import Receiver
from testbed.phy.theory.model import Estimate, Model
from testbed.phy.waveform.link import Link

_LARGEST = float(np.finfo(np.float32).max)


class _BadAnswerError(Exception):
    pass


class CheckedCall:
    """One receiver's function on one link. What it returns has the right shapes, and is finite."""

    def __init__(self, receiver: Receiver, link: Link) -> None:
        self._name, self._function = receiver.name, receiver.load_function()
        # A copy has arrays of its own, so a function that writes to them spoils no other's result.
        self._link = replace(link)
        self._shape = link.data_symbols, len(link.data_carriers)

    def __call__(self, packet: PacketSamples, number: int) -> PacketEstimate:
        """The answer for a packet. `number` names the packet in an error."""
        try:
            answer = self._function(own_copy(packet), self._link)
        except (Exception, SystemExit) as error:
            where = _user_code.describe(error, _user_code.definition(self._function)[0])
            hint = f"It must return symbols of shape {self._shape}."
            if packet.y_relay is None:
                hint += " This packet has no relay burst, so its y_relay is None."
            raise self._failure(number, f"{where.rstrip('. ')}. {hint}") from error
        try:
            return self._checked(answer, packet.model)
        except _BadAnswerError as error:
            file, line = _user_code.definition(self._function)
            raise self._failure(number, f"{file}, line {line}: {error}") from None

    def trusting(self, packet: PacketSamples, number: int) -> PacketEstimate:
        """The same for a built-in function, which writes to no argument and knows the shapes."""
        with suppress(Exception):
            answer = self._function(packet, self._link)
            if np.vdot(answer.symbols, answer.symbols).real < _LARGEST:
                return answer
        return self(packet, number)

    def _failure(self, number: int, why: str) -> ReceiverError:
        return ReceiverError(f"receiver {self._name} failed on packet {number}: {why}")

    def _checked(self, answer: object, model: Model) -> PacketEstimate:
        link, shape = self._link, self._shape
        if not isinstance(answer, PacketEstimate):
            raise _BadAnswerError(
                f"it returned {_kind(answer)}, but must return phy.PacketEstimate(symbols=...), "
                f"with symbols of shape {shape}"
            )
        symbols = _array(
            "symbols", answer.symbols, complex, "data symbols × data subcarriers", shape
        )
        variance, llr, estimate = answer.variance, answer.llr, answer.estimate
        if variance is not None:
            meaning = "one value, one a data subcarrier, or one a symbol"
            variance = _array("variance", variance, float, meaning, (), shape[1:], shape)
            if variance.min() <= 0:
                raise _BadAnswerError(f"variance holds {np.min(variance):g}, but must be above 0")
        if llr is not None:
            bits = link.modulation.bits
            shapes = (link.bits_per_packet,), (shape[0], shape[1] * bits), (*shape, bits)
            llr = _array("llr", llr, float, "one value a bit", *shapes).ravel()
        if estimate is not None:
            if not isinstance(estimate, Estimate):
                raise _BadAnswerError(
                    f"estimate is {_kind(estimate)}, but must be phy.Estimate(h, g, phase) or None"
                )
            estimate = replace(
                estimate,
                h=_array("estimate.h", estimate.h, complex, "model.h_taps", (model.h_taps,)),
                g=_array("estimate.g", estimate.g, complex, "model.g_taps", (model.g_taps,)),
                phase=_array("estimate.phase", estimate.phase, float, "N", (link.carriers,)),
            )
        return PacketEstimate(symbols, estimate, variance, llr)


def own_copy(packet: PacketSamples) -> PacketSamples:
    """The packet, with arrays of its own."""
    fields: Any = {k: x.copy() if isinstance(x, np.ndarray) else x for k, x in vars(packet).items()}
    return PacketSamples(**fields)


def llr_of(answer: PacketEstimate, link: Link) -> RealArray:
    """The answer's own, or else from its variance, or else from its symbols' scatter."""
    if answer.llr is not None:
        return answer.llr
    variance, modulation = answer.variance, link.modulation
    if variance is None:
        nearest = modulation.map(modulation.decide(answer.symbols))
        variance = max(float(np.mean(np.abs(answer.symbols - nearest) ** 2)), 1e-12)
    return modulation.llr(answer.symbols, variance).ravel()


def _array(name: str, value: Any, kind: type, meaning: str, *shapes: tuple[int, ...]) -> Any:
    """`value` as an array of `kind`, which has one of `shapes` and fits in single precision."""

    def wanted() -> str:
        return f"shape {' or '.join(map(str, shapes))}: {meaning}"

    try:
        array = np.asarray(value)
        array = array.astype(kind, casting="same_kind")
    except (TypeError, ValueError, RuntimeError):
        numbers = "complex numbers" if kind is complex else "real numbers"
        raise _BadAnswerError(
            f"{name} is {_kind(value)}, but must be {numbers} of {wanted()}"
        ) from None
    if array.shape not in shapes:
        raise _BadAnswerError(f"{name} has shape {array.shape}, but must have {wanted()}")
    # The sum of squares clears nearly every answer, and is quicker.
    if not np.vdot(array, array).real < _LARGEST and (bad := ~(np.abs(array) < _LARGEST)).any():
        place = tuple(np.argwhere(bad)[0].tolist())
        what = "NaN" if np.isnan(array[place]) else "infinite"
        raise _BadAnswerError(
            f"{name}{list(place) or ''} is {what}, but every value must be finite, in {wanted()}"
        )
    return array


def _kind(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype}"
    return "None" if value is None else f"a {type(value).__name__}"
